import { KeyedLimiter, type KeyedLimiterOptions, RateLimiter, StoppedError } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, gate, isReleased, manual, range, track, useFakeTime } from '../support/async.js';

useFakeTime();

/** A call's key is the first letter of its name. */
function setUp(options?: KeyedLimiterOptions) {
  const limiter = new KeyedLimiter<string>(options);
  const { fn, calls, inputs } = manual<string>();
  const run = (id: string, more?) => track(limiter.run(id[0]!, (context) => fn(id, context), more));
  const finish = (id: string) => (calls.find(({ input }) => input === id)!.open(), flush());
  return { limiter, run, finish, inputs };
}

it('is a lock per key by default, and forgets a key that has no calls', async () => {
  const { limiter, run, finish, inputs } = setUp();
  for (const id of ['a1', 'a2', 'b1']) run(id);
  expect(inputs()).toEqual(['a1', 'b1']);
  expect([limiter.stats(), limiter.stats('a'), limiter.stats('c')]).toEqual([
    { keys: 2, running: 2, waiting: 1, refused: 0 },
    { keys: 1, running: 1, waiting: 1, refused: 0 },
    { keys: 0, running: 0, waiting: 0, refused: 0 },
  ]);
  for (const id of ['a1', 'a2', 'b1']) await finish(id);
  expect(limiter.stats()).toEqual({ keys: 0, running: 0, waiting: 0, refused: 0 });
});

it('rotates the total among keys, and does not count a call that waits for its own key', async () => {
  const { run, finish, inputs } = setUp({ concurrency: 2, total: 1 });
  for (const id of ['a1', 'a2', 'a3', 'a4', 'b1', 'b2', 'c1']) run(id);
  for (const index of range(7)) await finish(inputs()[index]!);
  expect(inputs()).toEqual(['a1', 'a2', 'b1', 'c1', 'a3', 'b2', 'a4']);

  const locks = setUp({ total: 2 });
  for (const id of ['a1', 'a2', 'a3', 'b1']) locks.run(id);
  expect(locks.inputs()).toEqual(['a1', 'b1']);
});

it('gives each key its own rate, and keeps the key until its rate has recovered', async () => {
  const { limiter, run, finish, inputs } = setUp({
    concurrency: 9,
    total: 2,
    rate: { limit: 5, interval: 1000 },
  });
  run('a1', { weight: 4 });
  run('a2', { weight: 2 });
  run('b1', { weight: 5 });
  await finish('a1');
  await finish('b1');
  await advance(999);
  expect([inputs(), limiter.stats().keys]).toEqual([['a1', 'b1'], 2]);
  await advance(1);
  await finish('a2');
  expect(limiter.stats().keys).toBe(1);
  await advance(1000);
  expect([vi.getTimerCount(), limiter.stats().keys]).toEqual([0, 0]);
});

it('spends no rate on a call that times out while it waits for the total', async () => {
  const { run, finish, inputs } = setUp({ total: 1, rate: { limit: 1, interval: 1000 } });
  run('a1');
  run('b1', { timeout: 10 });
  await advance(10);
  await finish('a1');
  run('b2');
  expect(inputs()).toEqual(['a1', 'b2']);
});

it('forgets a key once its rate has recovered, with no further call', async () => {
  const limiter = new KeyedLimiter({ rate: { limit: 1, interval: 1000 } });
  expect(await isReleased((key) => limiter.run(key, () => {}).then(() => advance(1000)))).toBe(true);
});

it.each([undefined, { limit: 9, interval: 10 }])('pauses one key, under the rate %o', async (rate) => {
  const { limiter, run, finish, inputs } = setUp({ total: 1, rate });
  for (const id of ['a1', 'b1', 'c1']) run(id);
  limiter.pauseFor('b', 500);
  limiter.pauseFor('b', 5);
  limiter.pauseFor('d', 500);
  await finish('a1');
  await finish('c1');
  const refused = run('d1', { timeout: 0 });
  await advance(499);
  expect(refused.error.message).toContain(
    '(key "d": 0/1 running, 0 waiting, held up by pauseFor; 0/1 running in all)',
  );
  expect(inputs()).toEqual(['a1', 'c1']);
  await advance(1);
  expect([inputs(), limiter.stats().keys]).toEqual([['a1', 'c1', 'b1'], 1]);
});

it('rejects waiters and later calls once disposed, lets running tasks finish, and leaves no timer', async () => {
  const { limiter, run, finish } = setUp({ rate: { limit: 1, interval: 1000 } });
  const [first, second] = [run('a1'), run('a2')];
  limiter.pauseFor('b', 5000);
  limiter[Symbol.dispose]();
  const third = run('c1');
  await finish('a1');
  expect([first.status, second.error, third.error]).toEqual([
    'resolved',
    expect.any(StoppedError),
    expect.any(StoppedError),
  ]);
  expect([limiter.stats().keys, vi.getTimerCount()]).toEqual([0, 0]);
});

it('checks its arguments', async () => {
  expect(() => new KeyedLimiter({ total: 0 })).toThrow('total must be an integer of at least 1, got 0');
  expect(() => new KeyedLimiter({ rate: { limit: 1 } as never })).toThrow(/^rate\.interval must be/);
  const rate = new RateLimiter({ limit: 1, interval: 1 }) as never;
  expect(() => new KeyedLimiter({ rate })).toThrow(/^rate must be options such as/);
  await expect(
    new KeyedLimiter({ rate: { limit: 2, interval: 1 } }).run(0, () => {}, { weight: 3 }),
  ).rejects.toThrow('weight must be at most 2, the limit of KeyedLimiter, got 3');
});

it('delays the calls that were about to start, when the previous caller pauses their key', async () => {
  const limiter = new KeyedLimiter<string>({ concurrency: 3, total: 3, rate: { limit: 7, interval: 1000 } });
  const { promise, open } = gate();
  const started: string[] = [];
  const leaver = new AbortController();
  const first = range(3).map(() => limiter.run('a', () => promise));
  for (const id of ['a1', 'a2', 'a3', 'a4']) {
    track(limiter.run('a', () => started.push(id), { signal: id === 'a2' ? leaver.signal : undefined }));
  }
  open();
  await first[0];
  leaver.abort();
  limiter.pauseFor('a', 100);
  expect(limiter.stats()).toEqual({ keys: 1, running: 0, waiting: 3, refused: 0 });
  await limiter.run('b', () => started.push('b'), { timeout: 0 });
  await advance(99);
  expect(started).toEqual(['b']);
  await advance(1);
  expect(started).toEqual(['b', 'a1', 'a3', 'a4']);
  // The aborted call has spent none of the 7 permits, so one permit remains.
  await limiter.run('a', () => {}, { timeout: 0 });
});
