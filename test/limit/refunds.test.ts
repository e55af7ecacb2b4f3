import { RateLimiter } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, track, useFakeTime } from '../support/async.js';

useFakeTime();

function setUp(options = {}) {
  const limiter = new RateLimiter({ limit: 20, interval: 1000, countFrom: 'finish', ...options });
  /** Starts a task, and gives the function that ends it. */
  const start = (weight: number) => {
    const { promise, open } = gate();
    track(limiter.run(() => promise, { weight }));
    return () => (open(), flush());
  };
  /** A call that is aborted between its grant and its start. It takes 1 ms. */
  const abandon = () => {
    const caller = new AbortController();
    limiter.pauseFor(1);
    track(limiter.run(() => {}, { signal: caller.signal }));
    vi.advanceTimersByTime(1);
    caller.abort();
    return flush();
  };
  return { limiter, start, abandon, available: () => limiter.stats().available };
}

describe('when an earlier spend of 5 has already had a refund', () => {
  it.each([
    ['may take all that a running task holds', [4], [4], 20],
    ['goes to that spend once each running task has had a refund', [4], [1, 2], 17],
    ['goes to that spend if the running tasks hold too little', [4, 2], [4, 3], 18],
  ])('a refund %s', async (_, weights, refunds, afterExpiry) => {
    const { limiter, start, abandon, available } = setUp();
    await abandon();
    limiter.tryAcquire(5);
    limiter.refund(0);
    for (const weight of weights) start(weight);
    for (const weight of refunds) limiter.refund(weight);
    await advance(1000);
    expect(available()).toBe(afterExpiry);
  });
});

it('a refund skips a task that had its own refund while running', async () => {
  const { limiter, available } = setUp();
  await limiter.run(() => limiter.refund(1), { weight: 8 });
  await advance(500);
  limiter.tryAcquire(2);
  limiter.refund(2);
  await advance(500);
  expect(available()).toBe(20);
});

it('a refund does not skip a task because another call was aborted while the task ran', async () => {
  const { limiter, start, abandon, available } = setUp();
  const finish = start(4);
  await abandon();
  await finish();
  await advance(500);
  limiter.tryAcquire(4);
  limiter.refund(3);
  await advance(500);
  expect(available()).toBe(16);
});

it("a refund frees exactly its weight in a bucket: first spent weight, and then a running task's", () => {
  const { limiter, start, available } = setUp({ burst: 10 });
  limiter.tryAcquire(3);
  start(4);
  expect([2, 2, 9].map((weight) => (limiter.refund(weight), available()))).toEqual([5, 7, 10]);
});

it('only a refund refills a bucket whose interval is Infinity', async () => {
  const { limiter, available } = setUp({ interval: Infinity, burst: 3 });
  expect([available(), limiter.tryAcquire(3)]).toEqual([3, true]);
  await advance(1e9);
  limiter.refund(1);
  expect([available(), limiter.tryAcquire(2), limiter.tryAcquire()]).toEqual([1, false, true]);
});

it('a bucket whose limit is Infinity refills at once, without a refund', () => {
  const { limiter, available } = setUp({ limit: Infinity, burst: 3 });
  expect([limiter.tryAcquire(3), available(), limiter.tryAcquire(3)]).toEqual([true, 3, true]);
});
