import { StoppedError } from 'millrace';
import { describe, expect, it } from 'vitest';
import { flush, range, track } from '../support/async.js';
import { sharedCounts, startThreads, threadGate, until, warmUp } from '../support/threads.js';

const DEATHS = {
  exits: /it exited with code 3/,
  'throws outside a call': /stray/,
  'leaves a rejection unhandled': /stray/,
  'has a child give up': /stray/,
  'outgrows its heap': /memory/,
};

describe('in the middle of a batch', () => {
  /**
   * Queues 10 calls, then a call to `die`, then 40 more calls. The last 20 calls count how often they run.
   */
  async function callAround(ref, how: string) {
    await warmUp(ref);
    const counts = sharedCounts(40);
    const before = range(10).map(() => ref.block());
    const fatal = ref.die(how);
    const after = range(40).map((index) => (index < 20 ? ref.note(index) : ref.count(counts, index)));
    return { counts, before, fatal, after };
  }

  it.each(Object.entries(DEATHS))(
    'a thread that %s fails only that call, and the other calls go to the next thread',
    async (how, why) => {
      const restarts: unknown[] = [];
      const { ref, control, workers } = startThreads(
        { onRestart: (error) => restarts.push(error) },
        { resourceLimits: { maxOldGenerationSizeMb: 24 } },
      );
      const { counts, before, fatal, after } = await callAround(ref, how);
      const error = await fatal.catch((thrown) => thrown);
      expect(error).toMatchObject({ code: 'ERR_THREAD_DIED', message: expect.stringMatching(why) });
      const threads = [await Promise.all(before), await Promise.all(after)];
      expect(threads[0]![0]).not.toBe(threads[1]![0]);
      expect([await ref.notes(), Array.from(counts.slice(20))]).toEqual([range(20), range(20).map(() => 1)]);
      expect([restarts, workers.length, control.stats().restarts]).toEqual([[error], 2, 1]);
    },
  );

  it('an abort terminates a thread that loops for ever, and answers every caller', async () => {
    const { ref, control, alive, errors } = startThreads();
    const { counts, before, fatal, after } = await callAround(ref, 'loops');
    await control.tell.note(0);
    await Promise.all(before);
    const results = Promise.allSettled([fatal, ...after]);
    await control.stop({ mode: 'abort' });
    for (const result of await results)
      expect(result).toEqual({ status: 'rejected', reason: expect.any(StoppedError) });
    expect([alive(), counts.some(Boolean), errors]).toEqual([0, false, [expect.any(StoppedError)]]);
    expect(control.stats()).toMatchObject({ state: 'stopped', running: 0, queued: 0, dropped: 1 });
  });
});

describe('its supervisor', () => {
  it('gives up past the limit', async () => {
    const { ref, control, workers } = startThreads({ maxRestarts: 1, backoff: 1 });
    const results = await Promise.allSettled([ref.die('exits'), ref.die('exits'), ref.echo(1)]);
    expect(results.map(({ reason }: any) => reason.code)).toEqual([
      'ERR_THREAD_DIED',
      'ERR_THREAD_DIED',
      'ERR_STOPPED',
    ]);
    await expect(control.completion).rejects.toThrow('a thread of thread actor died: it exited with code 3');
    expect(workers).toHaveLength(2);
  });

  it("restarts after a method's error only if restartOn says so, and before the next call", async () => {
    const disposed = threadGate();
    const { ref } = startThreads(
      { restartOn: (error) => error === 'fatal' },
      { workerData: { disposed: disposed.cells } },
    );
    await Promise.all(range(300).map(() => ref.block()));
    const calls = [ref.note(1), ref.raise('mild'), ref.notes(), ref.raise('fatal'), ref.note(2), ref.notes()];
    const results = (await Promise.allSettled(calls)).map((result: any) => result.value ?? result.reason);
    expect([results[2], results[3], results[5], disposed.count()]).toEqual([[1], 'fatal', [2], 1]);
  });

  it('replaces one thread of a pool, and reports to onError a death that no caller saw', async () => {
    const { ref, workers, errors, control } = startThreads({ threads: 2 });
    while (new Set(await Promise.all(range(100).map(() => ref.block()))).size < 2);
    await workers[0]!.terminate();
    expect([errors, workers.length]).toEqual([[expect.objectContaining({ code: 'ERR_THREAD_DIED' })], 3]);
    const gate = threadGate();
    const both = [ref.block(gate.cells), ref.block(gate.cells)];
    await gate.reached(2);
    gate.open();
    expect([new Set(await Promise.all(both)).size, control.stats().restarts]).toEqual([2, 1]);
  });
});

describe('a worker that', () => {
  it.each([
    ['is missing', { file: new URL('missing.js', import.meta.url) }, /could not start: Cannot find module/],
    ['throws as it loads', { workerData: { start: 'throws' } }, /could not start: bad import/],
    [
      'ends without calling host',
      { workerData: { start: 'ends' } },
      /could not start: it exited with code 0 without calling host/,
    ],
  ])('%s gives a clear error, and is not started again', async (_, worker, why) => {
    const { ref, control, workers } = startThreads({ maxRestarts: Infinity }, worker);
    await expect(ref.echo(1)).rejects.toMatchObject({
      code: 'ERR_THREAD_START',
      message: expect.stringMatching(why),
    });
    await expect(control.completion).rejects.toThrow(why);
    await expect(ref.echo(1)).rejects.toThrow(why);
    expect(workers).toHaveLength(1);
  });

  it('never calls host fails after startTimeout', async () => {
    const { ref } = startThreads(
      { startTimeout: 1 },
      { workerData: { start: 'is stuck', gate: threadGate().cells } },
    );
    await expect(ref.echo(1)).rejects.toThrow('it did not call host within 1 ms');
  });

  it('has a factory that throws is restarted up to maxRestarts', async () => {
    const { ref, workers } = startThreads(
      { maxRestarts: 1 },
      { workerData: { start: 'has a factory that throws' } },
    );
    await expect(ref.echo(1)).rejects.toThrow('gave up restarting after: no database');
    expect(workers).toHaveLength(2);
  });
});

describe('a stop', () => {
  it('finishes every call, disposes the object and ends the threads', async () => {
    const [disposed, counts] = [threadGate(), sharedCounts(1)];
    const { ref, control, alive } = startThreads({}, { workerData: { disposed: disposed.cells } });
    for (const _ of range(300)) await control.tell.count(counts, 0);
    const stopping = control.stop();
    await expect(ref.echo(1)).rejects.toThrow(StoppedError);
    await stopping;
    expect([counts[0], disposed.count(), alive()]).toEqual([300, 1, 0]);
  });

  it('rejects with the error of the disposal', async () => {
    const { ref, control } = startThreads({}, { workerData: { disposal: 'flush failed' } });
    await ref.echo(1);
    await expect(control.stop()).rejects.toThrow('flush failed');
  });

  it('that aborts reaches the running call, and still disposes', async () => {
    const [disposed, gate] = [threadGate(), threadGate()];
    const { ref, control } = startThreads({}, { workerData: { disposed: disposed.cells } });
    const running = ref.untilAborted(gate.cells).catch((error) => error);
    await gate.reached();
    await control.stop({ gracePeriod: 1 });
    expect([await running, disposed.count()]).toEqual([expect.any(StoppedError), 1]);
  });

  it.each(['drain', 'abort'])('by %s ends a worker that is still loading', async (mode) => {
    const gate = threadGate();
    const { control, alive } = startThreads(
      { threads: 2 },
      { workerData: { start: 'is stuck', gate: gate.cells } },
    );
    await gate.reached();
    await control.stop({ mode });
    expect(alive()).toBe(0);
  });

  it("waits for a running factory, and disposes the factory's object", async () => {
    const [disposed, gate] = [threadGate(), threadGate()];
    const workerData = { start: 'has a slow factory', gate: gate.cells, disposed: disposed.cells };
    const { control } = startThreads({}, { workerData });
    await gate.reached();
    const stopping = control.stop();
    const stopped = track(stopping);
    await flush();
    expect(stopped.status).toBe('pending');
    gate.open();
    await stopping;
    expect(disposed.count()).toBe(1);
  });

  it('can come from the object itself', async () => {
    const { ref, control, workers } = startThreads();
    await ref.stopSelf();
    await control.completion;
    expect([control.stats().state, workers.length]).toEqual(['stopped', 1]);
  });
});

describe('an error from a thread', () => {
  const part = expect.objectContaining({ name: 'RangeError', code: 'E_PART' });
  const thrownBy = (kind: string) =>
    startThreads()
      .ref.failWithSubclass(kind)
      .catch((error) => error);

  it('keeps the built-in class that its own class extends', async () => {
    const error = await thrownBy('type');
    expect([error instanceof TypeError, error.name]).toEqual([true, 'ValidationError']);
  });

  it('keeps the errors of a subclass of AggregateError', async () => {
    const error = await thrownBy('aggregate');
    expect([error instanceof AggregateError, error.name, error.errors]).toEqual([true, 'BatchError', [part]]);
  });

  it.runIf('SuppressedError' in globalThis)('keeps both parts of a SuppressedError', async () => {
    const error = await thrownBy('suppressed');
    expect([error.constructor.name, error.error, error.suppressed.message]).toEqual([
      'SuppressedError',
      part,
      'first',
    ]);
  });
});

it('lets the event loop run while it copies many slow arguments', async () => {
  const { ref } = startThreads();
  await warmUp(ref, 100);
  let [turn, isDone] = [0, false];
  const copiesInTurn: number[] = [];
  // Only the copy reads the getter, because the quick test for plain data stops at a class instance.
  const slowToCopy = Object.defineProperty(
    new (class Rows {
      length = 0;
    })(),
    'rows',
    {
      enumerable: true,
      get() {
        copiesInTurn[turn] = (copiesInTurn[turn] ?? 0) + 1;
        Atomics.wait(sharedCounts(1), 0, 0, 2);
        return 0;
      },
    },
  );
  const calls = Promise.all(range(100).map(() => ref.note(slowToCopy))).finally(() => (isDone = true));
  await until(() => {
    turn++;
    return isDone;
  });
  await calls;
  expect(Math.max(...copiesInTurn.filter(Boolean))).toBeLessThan(50);
});
