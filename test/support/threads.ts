import { Worker, type WorkerOptions } from 'node:worker_threads';
import { controlOf } from 'millrace';
import { threadActor, threadPool } from 'millrace/threads';
import { expect, onTestFinished } from 'vitest';
import { flush, range } from './async.js';

const FILE = new URL('../threads/worker.js', import.meta.url);
const [REACHED, OPEN] = [0, 1];

export const sharedCounts = (length: number) => new Int32Array(new SharedArrayBuffer(4 * length));

/** A place at which a thread waits for the test. */
export function threadGate() {
  const cells = sharedCounts(2);
  return {
    cells,
    count: () => Atomics.load(cells, REACHED),
    async reached(times = 1) {
      for (let seen; (seen = Atomics.load(cells, REACHED)) < times;)
        await (Atomics as any).waitAsync(cells, REACHED, seen).value;
    },
    open() {
      Atomics.store(cells, OPEN, 1);
      Atomics.notify(cells, OPEN);
    },
  };
}

/**
 * Starts an actor on test/threads/worker.js, or a pool if `threads` is given. When the test ends, this stops
 * the actor and checks that no worker is alive.
 */
export function startThreads(options: any = {}, worker: WorkerOptions & { file?: URL } = {}) {
  const workers: Worker[] = [];
  const errors: any[] = [];
  const spawn = () =>
    workers[workers.push(new Worker(worker.file ?? FILE, { execArgv: [], ...worker })) - 1]!;
  const ref: any = (options.threads ? threadPool : threadActor)(spawn, {
    onError: (error) => errors.push(error),
    ...options,
  });
  const control: any = controlOf(ref);
  const alive = () => workers.filter(({ threadId }) => threadId !== -1).length;
  onTestFinished(async () => {
    await control.stop({ mode: 'abort' }).catch(() => {});
    expect(alive()).toBe(0);
  });
  return { ref, control, workers, errors, alive };
}

/** Makes quick calls until at least `atOnce` calls are in flight together. */
export async function warmUp(ref: any, atOnce = 24) {
  for (;;) {
    const calls = range(256).map(() => ref.block());
    await calls[0];
    const { running } = controlOf(ref).stats();
    await Promise.all(calls);
    if (running >= atOnce) return;
  }
}

/** Yields to the event loop, at least once, until `holds` returns true. */
export async function until(holds: () => boolean) {
  do await flush();
  while (!holds());
}
