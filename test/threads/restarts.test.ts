import { Worker } from 'node:worker_threads';
import { controlOf } from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { threadActor } from 'millrace/threads';
import { afterEach, expect, it, vi } from 'vitest';
import { range } from '../support/async.js';
import { runModule } from '../support/process.js';
import { stackDepth } from '../support/stack.js';
import { startThreads, threadGate, until } from '../support/threads.js';

const FILE = new URL('worker.js', import.meta.url);
const prelude = `
  const { Worker } = await import('node:worker_threads');
  const { controlOf } = await import('millrace');
  const { threadActor } = await import('millrace/threads');
  const spawn = () => new Worker(new URL(${JSON.stringify(FILE.href)}), { execArgv: [] });`;

afterEach(() => void vi.useRealTimers());

it('delivers an error only once when restartOn treats the error as a crash', async () => {
  const { ref, control, errors } = startThreads({ restartOn: () => true });
  await expect(ref.raise('asked')).rejects.toBe('asked');
  await control.tell.raise('told');
  const last = ref.raise('last').catch((error) => error);
  await control.stop();
  expect([errors, await last]).toEqual([['told'], 'last']);
});

it.each(['die', 'crashAndHang'])('reports a tell that a crash interrupts, in %s', async (method) => {
  const { ref, control, errors } = startThreads({ onRestart() {} });
  await control.tell[method]('has a child give up');
  await ref.echo(1);
  expect(errors).toEqual([expect.objectContaining({ code: 'ERR_THREAD_DIED' })]);
});

it("raises no unhandled rejection for the object's own tells that a restart discards", async () => {
  const result = await runModule(`${prelude}
    const ref = threadActor(spawn, { restartOn: () => true });
    await ref.failWithMail().catch((error) => console.log(error.message));
    console.log(await ref.echo('restarted'));`);
  expect(result).toEqual({ code: 0, stdout: 'fatal\nrestarted\n', stderr: '' });
});

it('starts no thread when a backoff ends after an abort', async () => {
  const [{ ref, control, workers }, gate] = [startThreads({ threads: 2, backoff: 1000 }), threadGate()];
  while (new Set(await Promise.all(range(100).map(() => ref.block()))).size < 2);
  const slow = ref.block(gate.cells);
  await gate.reached();
  vi.useFakeTimers();
  await ref.die('exits').catch(() => {});
  const stopping = control.stop({ mode: 'abort' });
  vi.advanceTimersByTime(1000);
  gate.open();
  await Promise.allSettled([slow, stopping]);
  expect(workers).toHaveLength(2);
});

it('does not recurse when spawn throws at each restart', async () => {
  const depths = new Set<number>();
  let spawns = 0;
  const spawn = () => {
    if (++spawns > 1 && spawns < 5) {
      // The first restart follows the thread's exit, so its stack differs from those that follow a failed spawn.
      if (spawns > 2) depths.add(stackDepth());
      throw new Error('no room');
    }
    return new Worker(FILE, { execArgv: [] });
  };
  await using ref: any = threadActor(spawn, { maxRestarts: Infinity });
  await ref.die('exits').catch(() => {});
  expect([await ref.echo(1), controlOf(ref).stats().restarts, depths.size]).toEqual([1, 4, 1]);
});

it('rejects the first call with the code of a failed start when spawn throws', async () => {
  const ref: any = threadActor(() => expect.unreachable());
  await expect(ref.echo(1)).rejects.toMatchObject({ code: 'ERR_THREAD_START' });
});

it('does not count the time that the main thread was busy towards startTimeout', async () => {
  const hosted = threadGate();
  // After an immediate, the event loop runs its timers before it reads any message.
  await new Promise((resolve) => setImmediate(resolve));
  const { ref } = startThreads({ startTimeout: 1 }, { workerData: { hosted: hosted.cells } });
  Atomics.wait(hosted.cells, 0, 0, 10_000);
  expect(await ref.echo(1)).toBe(1);
});

it('keeps real time when the timers were faked before it was imported', async () => {
  vi.useFakeTimers();
  vi.resetModules();
  const fresh = await import('../../src/threads/index.js');
  const gate = threadGate();
  const ref: any = fresh.threadActor(() => new Worker(FILE, { execArgv: [] }));
  vi.advanceTimersByTime(60_000);
  const stuck = ref.block(gate.cells).catch((error) => error.code);
  await Promise.race([gate.reached(), stuck]);
  await controlOf(ref).stop({ mode: 'abort' });
  expect(await stuck).toBe('ERR_STOPPED');
});

it('shows its callers in a dump, and none once they are served', async () => {
  using _ = enableDiagnostics();
  const [{ ref, control }, gate] = [startThreads({ name: 'index', capacity: 0 }), threadGate()];
  const calls = [ref.block(gate.cells), ref.echo(1)];
  await gate.reached();
  expect(dump()).toMatch(/ask on "index"/);
  gate.open();
  await Promise.all(calls);
  await until(() => control.stats().running === 0);
  expect(dump()).not.toMatch(/"index"/);
});
