import { Batcher, DeadlockError, Mutex, RateLimiter, StoppedError } from 'millrace';
import { enableDiagnostics } from 'millrace/debug';
import { expect, it, vi } from 'vitest';
import { advance, flush, isReleased, range, throws, track, useFakeTime } from '../support/async.js';
import { manualBatcher } from '../support/batcher.js';

useFakeTime();

it('batches the calls of one event loop iteration, and gathers more calls while a batch runs', async () => {
  const { batcher, call, finish, inputs } = manualBatcher({ size: 3 });
  const results = [call(1), await Promise.resolve().then(() => call(2))];
  await flush();
  for (const input of range(4, 3)) results.push(call(input));
  await flush();
  expect(batcher.stats()).toEqual({
    state: 'running',
    concurrency: 1,
    running: 1,
    queued: 4,
    capacity: 1024,
    waiting: 4,
    refused: 0,
  });
  for (const index of range(3)) await finish(index);
  expect(inputs()).toEqual([[1, 2], [3, 4, 5], [6]]);
  expect(results.map(({ value }) => value)).toEqual([-1, -2, -3, -4, -5, -6]);
});

it('waits maxWait from the oldest input that is still there, unless the batch is full', async () => {
  const { call, inputs } = manualBatcher({ size: 3, maxWait: 100, concurrency: 9 });
  call(1, { timeout: 60 });
  await advance(50);
  call(2);
  await advance(99);
  expect(inputs()).toEqual([]);
  await advance(1);
  for (const input of [3, 4, 5]) call(input);
  expect([inputs(), vi.getTimerCount()]).toEqual([[[2], [3, 4, 5]], 0]);
});

it('limits a batch by maxWeight and capacity, and runs an overweight input alone', async () => {
  const { call, inputs } = manualBatcher({
    maxWeight: 10,
    weigh: (input) => input,
    concurrency: 9,
    capacity: 3,
  });
  for (const input of [4, 5, 2, 30, 1, 1, 1, 1]) call(input);
  await flush();
  expect(inputs()).toEqual([[4, 5], [2], [30], [1, 1, 1], [1]]);
});

it('fails one call for an Error result, and every call when the function throws or returns the wrong length', async () => {
  const outcomes = async (fn) => {
    const batcher = new Batcher(fn, { name: 'users' });
    const results = [1, 2].map((input) => track(batcher.call(input)));
    await flush();
    return results.map(({ value, error }) => value ?? error.message ?? error);
  };
  expect(await outcomes(() => [new Error('gone'), 'b'])).toEqual(['gone', 'b']);
  expect(await outcomes(throws('down'))).toEqual(['down', 'down']);
  expect(await outcomes(async () => ['a'])).toEqual(
    Array(2).fill(
      'the result of the function of "users" must have one item for each input: 2 went in, and 1 came out',
    ),
  );
  expect((await outcomes(() => new Set()))[0]).toMatch(
    /must be a Map, or an array of 2 results, got an object$/,
  );
  expect(await outcomes((inputs) => inputs.splice(0))).toEqual([1, 2]);
});

it('shares a result among equal inputs that are waiting or running, and caches nothing', async () => {
  const { call, finish, inputs } = manualBatcher({ key: Math.abs });
  const results = [call(1), call(-1), call(2)];
  await flush();
  results.push(call(1));
  await finish(0);
  call(1);
  await flush();
  expect([inputs(), results.map(({ value }) => value)]).toEqual([
    [[1, 2], [1]],
    [-1, -1, -2, -1],
  ]);
});

it('aborts a batch once all its callers have given up, and gives later callers a new batch', async () => {
  const onError = vi.fn();
  const { call, calls, inputs } = manualBatcher({ key: (input) => input, onError });
  call(1, { timeout: 10 });
  call(2, { timeout: 20 });
  await flush();
  await advance(10);
  expect(calls[0]!.signal.aborted).toBe(false);
  await advance(10);
  const again = call(1);
  expect([calls[0]!.signal.aborted, inputs().length]).toEqual([true, 1]);
  calls[0]!.fail('too late');
  await flush();
  expect([again.status, inputs(), onError.mock.calls]).toEqual(['pending', [[1, 2], [1]], [['too late']]]);
});

it('aborts the signal of a finished batch once the signals of all its callers have aborted', async () => {
  const { call, calls, finish } = manualBatcher();
  const controllers = range(2).map(() => new AbortController());
  for (const { signal } of controllers) call(1, { signal });
  await flush();
  await finish(0);
  expect(controllers.map((controller) => (controller.abort(), calls[0]!.signal.aborted))).toEqual([
    false,
    true,
  ]);
});

it('spends the rate of the batch that really runs', async () => {
  const tokens = new RateLimiter({ limit: 10, interval: 1000 });
  const rateLimiter = vi.fn((batch: number[]) => ({
    limiter: tokens,
    weight: batch.reduce((a, b) => a + b),
  }));
  const { call, finish, inputs } = manualBatcher({ rateLimiter });
  tokens.tryAcquire(6);
  call(3);
  call(5, { timeout: 100 });
  await flush();
  const tooHeavy = call(11);
  await advance(100);
  expect([inputs(), tokens.stats().available]).toEqual([[[3]], 1]);
  await finish(0);
  expect(tooHeavy.error).toBeInstanceOf(RangeError);
  expect(rateLimiter.mock.calls).toEqual([[[3, 5]], [[3]], [[11]]]);
});

it('drains without waiting for maxWait, and aborts the running batch after the grace period', async () => {
  const { batcher, call, calls, finish } = manualBatcher({ size: 2, maxWait: 1000 });
  const results = [call(1)];
  const stopped = track(batcher.stop({ gracePeriod: 50 }));
  results.push(call(2));
  await advance(50);
  expect([calls[0]!.signal.reason, stopped.status]).toEqual([expect.any(StoppedError), 'pending']);
  await finish(0);
  await batcher.completion;
  expect([results[0]!.value, results[1]!.error, vi.getTimerCount()]).toEqual([
    -1,
    expect.any(StoppedError),
    0,
  ]);
});

it('rejects only the call for which key or weigh throws', async () => {
  const { call, inputs } = manualBatcher({ maxWeight: 9, weigh: (input) => input });
  const bad = call(NaN);
  call(1);
  await flush();
  expect([bad.error.message, inputs()]).toEqual([
    'the result of weigh must be a finite number, 0 or more, got NaN',
    [[1]],
  ]);
  expect(() => manualBatcher({ maxWeight: 9 })).toThrow('maxWeight needs weigh');
  expect(() => manualBatcher({ weigh: () => 1 })).toThrow('weigh has no effect without maxWeight');
});

it('starts no batch for the inputs that an abort rejects, even with a slot free', async () => {
  const { batcher, call, inputs } = manualBatcher({ maxWait: 100 });
  const result = call(1);
  await batcher.stop({ mode: 'abort' });
  await flush();
  expect([inputs(), result.error, vi.getTimerCount()]).toEqual([[], expect.any(StoppedError), 0]);
});

it.each([1, 2])(
  'under diagnostics, reports a deadlock when the function awaits stop (concurrency %i)',
  async (concurrency) => {
    using _ = enableDiagnostics();
    const batcher: Batcher<number, number> = new Batcher(async (inputs) => (await batcher.stop(), inputs), {
      concurrency,
    });
    await expect(batcher.call(1)).rejects.toBeInstanceOf(DeadlockError);
    await batcher.completion;
  },
);

it.each([
  [1, expect.any(DeadlockError)],
  [2, 'leaf'],
])(
  'under diagnostics, reports a call to its own batcher as a deadlock only if no slot is free (concurrency %i)',
  async (concurrency, expected) => {
    using _ = enableDiagnostics();
    const batcher: Batcher<string, string> = new Batcher(
      async ([input]) => [input === 'root' ? await batcher.call('leaf') : input!],
      { concurrency },
    );
    expect(await batcher.call('root').catch((error) => error)).toEqual(expected);
  },
);

it('under diagnostics, reports a deadlock when the function waits for a lock that its caller holds', async () => {
  using _ = enableDiagnostics();
  const mutex = new Mutex();
  const batcher = new Batcher((inputs: number[]) => mutex.run(() => inputs));
  const result = track(mutex.run(() => batcher.call(1)));
  await flush();
  expect(result.error).toBeInstanceOf(DeadlockError);
});

it('under diagnostics, reports a deadlock when the function waits for its own key', async () => {
  using _ = enableDiagnostics();
  const batcher: Batcher<number, number> = new Batcher(async () => [await batcher.call(1)], {
    key: Math.abs,
  });
  const result = track(batcher.call(1));
  await flush();
  expect(result.error).toBeInstanceOf(DeadlockError);
});

it.each(['size', 'maxWait', 'concurrency', 'capacity', 'runTimeout', 'key', 'onError'])(
  'names a bad %s',
  (option) => {
    expect(() => manualBatcher({ [option]: -1 })).toThrow(new RegExp(`^${option} must be .*, got -1$`));
  },
);

it('treats a plain object as a result, even if the object has the fields of an error', async () => {
  const results = [{ name: 'Error', message: 'a row' }, null];
  const batcher = new Batcher(() => results);
  expect(await Promise.all([batcher.call(1), batcher.call(2)])).toEqual(results);
});

it('says in a timeout what is running and waiting', async () => {
  const { call } = manualBatcher({ size: 1 });
  const results = [call(1), call(2), call(3, { timeout: 5 })];
  await advance(5);
  expect(results[2]!.error.message).toBe(
    'call on Batcher timed out after 5 ms (1/1 running, 2 inputs waiting)',
  );
});

it('gives the same StoppedError to the running batch, the waiting calls and later calls after an abort', async () => {
  const { batcher, call, calls } = manualBatcher({ size: 1, name: 'users' });
  call(1);
  const waiting = call(2);
  void batcher.stop({ mode: 'abort' });
  const later = call(3);
  await flush();
  expect([calls[0]!.signal.reason, waiting.error, later.error]).toEqual(
    Array(3).fill(new StoppedError('call on "users" failed because it was stopped')),
  );
});

it('drains when it is disposed', async () => {
  const { batcher, call, finish } = manualBatcher({ maxWait: 1000 });
  const result = call(1);
  const disposed = track(batcher[Symbol.asyncDispose]());
  await flush();
  expect([batcher.stats().state, disposed.status]).toEqual(['draining', 'pending']);
  await finish(0);
  expect([result.value, disposed.status]).toEqual([-1, 'resolved']);
});

it.each([
  ['key', {}],
  ['weigh', { maxWeight: 9 }],
])('refuses a call whose %s stops the batcher', async (option, more) => {
  const { batcher, call, inputs } = manualBatcher({ ...more, [option]: () => (void batcher.stop(), 1) });
  const result = call(1);
  await flush();
  expect([result.error, inputs()]).toEqual([expect.any(StoppedError), []]);
});

it('holds no input once its batch has returned', async () => {
  const batcher = new Batcher((inputs: object[]) => inputs.map(() => 0));
  expect(await isReleased((input) => batcher.call(input))).toBe(true);
  await batcher.stop();
});
