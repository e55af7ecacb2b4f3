import { RateLimiter, sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

function setUp(options = {}) {
  const limiter = new RateLimiter({ limit: 2, interval: 100, ...options });
  const origin = performance.now();
  const starts: number[] = [];
  const run = (then = (): unknown => undefined, more = {}) =>
    track(limiter.run(() => (starts.push(performance.now() - origin), then()), more));
  return { limiter, starts, run };
}

it("keeps the limit across a window's edge, and delays no call longer than needed", async () => {
  const { starts, run } = setUp();
  run();
  await advance(99);
  for (const _ of range(4)) run();
  vi.setSystemTime(Date.now() - 86_400_000);
  await advance(1000);
  expect([starts, vi.getTimerCount()]).toEqual([[0, 99, 100, 199, 200], 0]);
});

it.each([
  ['start', [0, 0, 100, 100]],
  ['finish', [0, 0, 130, 150]],
])('counts from the %s of a task, failed or not', async (countFrom, expected) => {
  const { starts, run } = setUp({ countFrom });
  run(() => sleep(30));
  run(() => sleep(50).then(throws('why')));
  run();
  run();
  await advance(1000);
  expect(starts).toEqual(expected);
});

it('counts weights, and keeps a light caller behind a heavy caller', async () => {
  const { limiter, starts, run } = setUp({ limit: 3 });
  expect([limiter.tryAcquire(1), limiter.tryAcquire(3)]).toEqual([true, false]);
  await advance(10);
  expect(await limiter.acquire()).toBeUndefined();
  run(undefined, { weight: 3 });
  run();
  expect(limiter.stats()).toEqual({ limit: 3, available: 1, pausedFor: 0, waiting: 2, refused: 0 });
  await advance(1000);
  expect([starts, limiter.stats().available]).toEqual([[110, 210], 3]);
  await expect(limiter.acquire({ weight: 4 })).rejects.toThrow(
    'weight must be at most 3, the limit of RateLimiter, got 4',
  );
});

it('admits no call during pauseFor, which a shorter pauseFor does not shorten', async () => {
  const { limiter, starts, run } = setUp({ name: 'api', limit: 1 });
  run();
  run();
  limiter.pauseFor(500);
  limiter.pauseFor(10);
  const hasty = track(limiter.acquire({ timeout: 200 }));
  await advance(200);
  expect(hasty.error.message).toBe(
    'acquire on "api" timed out after 200 ms (paused for 300 ms, 0/1 used in 100 ms, 2 waiting)',
  );
  expect(limiter.stats().pausedFor).toBe(300);
  await advance(1000);
  limiter.pauseFor(5);
  expect([starts, limiter.tryAcquire(), vi.getTimerCount()]).toEqual([[0, 500], false, 0]);
  await advance(5);
  expect(limiter.tryAcquire()).toBe(true);
  await expect(limiter.acquire({ timeout: 0 })).rejects.toThrow('(1/1 used in 100 ms, 0 waiting)');
});

it('spends nothing on a task that is aborted between its grant and its start', async () => {
  const { limiter, starts, run } = setUp({ limit: 1 });
  limiter.tryAcquire();
  const controller = new AbortController();
  run(undefined, { signal: controller.signal });
  vi.advanceTimersByTime(100);
  controller.abort();
  await flush();
  expect([starts, limiter.tryAcquire()]).toEqual([[], true]);
});

it('keeps waiting when its timer fires early', async () => {
  const { limiter, starts, run } = setUp({ limit: 1 });
  limiter.tryAcquire();
  run();
  const now = performance.now.bind(performance);
  vi.spyOn(performance, 'now').mockImplementation(() => now() - 0.5);
  await advance(100);
  expect(starts).toEqual([]);
  await advance(1);
  expect(starts).toEqual([100.5]);
});

it('refuses bad arguments', () => {
  expect(() => new RateLimiter(undefined as never)).toThrow(
    'limit must be an integer of at least 1, got undefined',
  );
  expect(() => setUp({ interval: 0 })).toThrow(
    new RangeError('interval must be a number of milliseconds above 0, got 0'),
  );
  expect(() => setUp({ countFrom: 'end' })).toThrow(/^countFrom must be one of "start", "finish"/);
  expect(() => setUp().limiter.pauseFor(NaN)).toThrow(/^ms must be/);
});
