// A number at the edge of its range either works or is refused. It never leaves a limiter unable to count.
import { KeyedLimiter, RateLimiter } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, range, track, useFakeTime } from '../support/async.js';

useFakeTime();

const { MAX_SAFE_INTEGER, MAX_VALUE } = Number;
const admittedOfTen = (limiter: RateLimiter) => range(10).filter(() => limiter.tryAcquire()).length;

describe.each([
  ['a sliding window', undefined],
  ['a token bucket', 3],
])('%s', (_, burst) => {
  const limiterOf = (more = {}) => new RateLimiter({ limit: 3, interval: 1000, burst, ...more });

  it.each([Infinity, MAX_VALUE, 2 ** 60])('gives back spent and held weight for refund(%d)', (weight) => {
    const limiter = limiterOf({ countFrom: 'finish' });
    limiter.tryAcquire();
    track(limiter.run(() => gate().promise));
    limiter.refund(weight);
    expect([limiter.stats().available, admittedOfTen(limiter)]).toEqual([3, 3]);
  });

  it('treats -0 as 0, and refuses NaN', () => {
    const limiter = limiterOf();
    limiter.tryAcquire(3);
    limiter.refund(-0);
    limiter.pauseFor(-0);
    expect(() => limiter.refund(NaN)).toThrow(RangeError);
    expect(() => limiter.tryAcquire(NaN)).toThrow(RangeError);
    expect(() => limiter.update({ limit: NaN })).toThrow(RangeError);
    expect(() => limiter.update({ interval: -0 })).toThrow(RangeError);
    expect(limiter.stats()).toEqual({ limit: 3, available: 0, pausedFor: 0, waiting: 0, refused: 0 });
  });

  it.each([Infinity, MAX_VALUE])(
    'frees no permit in an interval of %d, until an update',
    async (interval) => {
      const limiter = limiterOf({ interval });
      limiter.tryAcquire(3);
      const next = track(limiter.acquire({ weight: 3 }));
      await advance(1e6);
      expect(next.status).toBe('pending');
      limiter.update({ interval: 10 });
      await advance(10);
      expect(next.status).toBe('resolved');
    },
  );

  it.each([Infinity, MAX_VALUE])('stays paused after pauseFor(%d)', async (ms) => {
    const limiter = limiterOf();
    limiter.pauseFor(ms);
    const next = track(limiter.acquire());
    await advance(1e10);
    expect(next.status).toBe('pending');
    limiter[Symbol.dispose]();
    expect(vi.getTimerCount()).toBe(0);
  });
});

it.each([
  [MAX_VALUE, Infinity, 0],
  [MAX_VALUE, MAX_VALUE, 3],
])('refills a bucket at the rate of %d in %d ms', async (limit, interval, refilledIn3Ms) => {
  const limiter = new RateLimiter({ limit, interval, burst: 5 });
  limiter.tryAcquire(5);
  await advance(3);
  expect([limiter.stats().available, admittedOfTen(limiter)]).toEqual([refilledIn3Ms, refilledIn3Ms]);
});

it('refuses a weight that is too large to count, even with no limit', async () => {
  const rate = { limit: Infinity, interval: 1000 };
  const limiter = new RateLimiter(rate);
  const half = { limiter, weight: 2 ** 52 };
  expect(() => limiter.tryAcquire(MAX_VALUE)).toThrow(RangeError);
  await expect(RateLimiter.acquireAll([half, half])).rejects.toThrow(RangeError);
  await expect(new KeyedLimiter({ rate }).run('a', () => {}, { weight: MAX_VALUE })).rejects.toThrow(
    RangeError,
  );
  expect(limiter.tryAcquire(MAX_SAFE_INTEGER)).toBe(true);
});

it('counts exactly again once huge weights have expired', async () => {
  const limiter = new RateLimiter({ limit: Infinity, interval: 1000, countFrom: 'finish' });
  const work = gate();
  for (const weight of [MAX_SAFE_INTEGER, MAX_SAFE_INTEGER, 1, 1]) {
    track(limiter.run(() => work.promise, { weight }));
  }
  work.open();
  await flush();
  await advance(1000);
  limiter.update({ limit: 3 });
  expect(admittedOfTen(limiter)).toBe(3);
});

it('keeps a key that is paused for ever, with no timer, until disposal', () => {
  const limiter = new KeyedLimiter();
  limiter.pauseFor('a', Infinity);
  expect([limiter.stats().keys, vi.getTimerCount()]).toEqual([1, 0]);
  limiter[Symbol.dispose]();
  expect(limiter.stats().keys).toBe(0);
});
