import { DeadlockError, SingleFlight, type TaskContext } from 'millrace';
import { enableDiagnostics } from 'millrace/debug';
import { expect, it, vi } from 'vitest';
import { advance, flush, manual, track, useFakeTime } from '../support/async.js';

useFakeTime();

function setUp() {
  const onError = vi.fn();
  const flights = new SingleFlight<string>({ onError });
  const { fn, calls, inputs } = manual<string>();
  const run = (id: string, options?) => track(flights.run(id[0]!, (context) => fn(id, context), options));
  return { flights, run, calls, inputs, onError };
}

it('shares the outcome of one task among the callers of a key, and keeps nothing', async () => {
  const { flights, run, calls, inputs } = setUp();
  const results = ['a1', 'a2', 'b1', 'b2'].map((id) => run(id));
  expect(flights.stats()).toEqual({ running: 2, waiting: 4 });
  calls[0]!.open('value');
  calls[1]!.fail('why');
  await flush();
  expect(results.map(({ value, error }) => value ?? error)).toEqual(['value', 'value', 'why', 'why']);
  expect(flights.stats()).toEqual({ running: 0, waiting: 0 });
  run('a3');
  expect(inputs()).toEqual(['a1', 'b1', 'a3']);
});

it('aborts the task when its last caller gives up, and starts the next task once the aborted task returns', async () => {
  const { run, calls, inputs, onError } = setUp();
  run('a1', { timeout: 10 });
  run('a2', { timeout: 20 });
  await advance(10);
  expect(calls[0]!.signal.aborted).toBe(false);
  await advance(10);
  run('a3', { timeout: 5 });
  const next = run('a4');
  await advance(5);
  expect([calls[0]!.signal.aborted, inputs()]).toEqual([true, ['a1']]);
  calls[0]!.fail('stale');
  await flush();
  calls[1]!.open('fresh');
  await flush();
  expect([next.value, inputs(), onError.mock.calls]).toEqual(['fresh', ['a1', 'a4'], [['stale']]]);
});

it("does not abort a finished task's signal while a caller without a signal may be using the result", async () => {
  const { run, calls } = setUp();
  const controller = new AbortController();
  run('a1', { signal: controller.signal });
  run('a2');
  calls[0]!.open();
  await flush();
  controller.abort();
  expect(calls[0]!.signal.aborted).toBe(false);
});

it('aborts a signal that is first read after the task returns, once every caller has aborted', async () => {
  const flights = new SingleFlight<string, TaskContext>();
  const [first, second] = [new AbortController(), new AbortController()];
  const [context] = await Promise.all(
    [first, second].map(({ signal }) => flights.run('key', async (given) => given, { signal })),
  );
  first.abort('first');
  const { signal } = context!;
  expect(signal.aborted).toBe(false);
  second.abort('second');
  expect(signal.reason).toBe('second');
});

it('names the key and counts its callers in a timeout, and refuses to join a run with a timeout of 0', async () => {
  const { run } = setUp();
  run('a1');
  const results = [run('a2', { timeout: 0 }), run('a3', { timeout: 5 })];
  await advance(5);
  expect(results.map(({ error }) => error.message)).toEqual([
    'run on SingleFlight timed out after 0 ms (key "a": 1 caller waiting)',
    'run on SingleFlight timed out after 5 ms (key "a": 2 callers waiting)',
  ]);
});

it('names a bad argument', async () => {
  expect(() => new SingleFlight({ onError: 1 as never })).toThrow('onError must be a function, got 1');
  await expect(new SingleFlight().run('a', 1 as never)).rejects.toThrow('task must be a function, got 1');
});

it('frees the key of an abandoned task before calling onError', async () => {
  const { flights, run, calls, onError } = setUp();
  onError.mockImplementation(() => flights.stats());
  run('a1', { timeout: 5 });
  await advance(5);
  calls[0]!.fail('stale');
  await flush();
  expect(onError).toHaveReturnedWith({ running: 0, waiting: 0 });
});

it('frees the key, and runs nothing, if the next caller aborts just before its task would start', async () => {
  const { flights, run, calls, inputs, onError } = setUp();
  const controller = new AbortController();
  onError.mockImplementation(() => controller.abort('why'));
  run('a1', { timeout: 5 });
  await advance(5);
  const next = run('a2', { signal: controller.signal });
  calls[0]!.fail('stale');
  await flush();
  expect([next.error, inputs(), flights.stats()]).toEqual(['why', ['a1'], { running: 0, waiting: 0 }]);
});

it('runs a chain of tasks that call each other without nesting them all on one stack', async () => {
  const flights = new SingleFlight<number, number>();
  let started = 0;
  const from = (key: number): Promise<number> =>
    flights.run(key, () => (++started < 100 ? from(key + 1) : key));
  const result = from(1);
  expect(started).toBeLessThan(100);
  expect(await result).toBe(100);
});

it('does not run the task of a caller that aborts while a deep stack defers the start', async () => {
  const flights = new SingleFlight<unknown, string>();
  const controller = new AbortController();
  const unwanted = vi.fn(() => 'first');
  // Nests runs until the stack is deep enough for a start to be deferred.
  const nest = (): Promise<string> => {
    let hasStarted = false;
    const probe = flights.run(Symbol(), () => {
      hasStarted = true;
      return controller.signal.aborted ? '' : nest();
    });
    if (hasStarted) return probe;
    track(flights.run('key', unwanted, { signal: controller.signal }));
    const second = flights.run('key', () => 'second');
    controller.abort();
    return second;
  };
  expect([await nest(), unwanted.mock.calls]).toEqual(['second', []]);
});

it('under diagnostics, reports a deadlock only when a task waits for its own key', async () => {
  using _ = enableDiagnostics();
  const flights = new SingleFlight();
  const nested = (inner: string) => flights.run('a', () => flights.run(inner, () => inner));
  await expect(nested('a')).rejects.toBeInstanceOf(DeadlockError);
  expect(await nested('b')).toBe('b');
});
