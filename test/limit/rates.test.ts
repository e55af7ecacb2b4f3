import {
  Batcher,
  KeyedLimiter,
  pipeline,
  RateLimiter,
  retry,
  sleep,
  StoppedError,
  TaskQueue,
  TimeoutError,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { LimiterState } from '../../src/limit/rate/limiter-state.js';
import { SlidingWindowLog } from '../../src/limit/rate/sliding-window-log.js';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const limiter = (limit: number, interval = 1000, more = {}) => new RateLimiter({ limit, interval, ...more });
const available = (...limiters: RateLimiter[]) => limiters.map((one) => one.stats().available);

/** Makes `count` calls now, and returns the time at which each call resolves. */
async function timesOf(count: number, call: () => Promise<unknown>) {
  const start = performance.now();
  const times = Promise.all(range(count).map(() => call().then(() => performance.now() - start)));
  await vi.runAllTimersAsync();
  return times;
}

describe('acquireAll', () => {
  it('spends from every limiter at one moment, and spends nothing while waiting or after giving up', async () => {
    const [requests, tokens] = [
      limiter(5, 1000, { name: 'requests' }),
      limiter(1000, 1000, { name: 'tokens' }),
    ];
    const rate = [requests, { limiter: tokens, weight: 900 }];
    await RateLimiter.acquireAll(rate);
    const late = track(RateLimiter.acquireAll(rate, { timeout: 500 }));
    await advance(499);
    expect([...available(requests, tokens), requests.stats().waiting]).toEqual([4, 100, 1]);
    await advance(1);
    expect(late.error).toBeInstanceOf(TimeoutError);
    expect(late.error.message).toBe(
      'acquireAll on "requests" and "tokens" timed out after 500 ms ' +
        '("requests": 1/5 used in 1000 ms, 1 waiting; "tokens": 900/1000 used in 1000 ms, 1 waiting)',
    );
    expect([...available(requests, tokens), vi.getTimerCount()]).toEqual([4, 100, 0]);
  });

  it('adds up a limiter that is named twice, at any depth, and takes an empty list', async () => {
    const one = limiter(5);
    await RateLimiter.acquireAll([one, [[{ limiter: one, weight: 2 }], []]]);
    await RateLimiter.acquireAll([]);
    expect(available(one)).toEqual([2]);
    await expect(RateLimiter.acquireAll([one, { limiter: one, weight: 5 }])).rejects.toThrow(
      'weight must be at most 5, the limit of RateLimiter, got 6',
    );
  });

  it('lets other callers use a shared limiter while a backlog waits for a stricter limiter', async () => {
    const [shared, narrow] = [limiter(10), limiter(1, 60_000)];
    for (const _ of range(50)) track(RateLimiter.acquireAll([shared, narrow]));
    expect(range(10).filter(() => shared.tryAcquire())).toHaveLength(9);
    await advance(1000);
    expect(range(11).filter(() => shared.tryAcquire())).toHaveLength(10);
  });

  it('is not starved by callers that keep each limiter full at different times', async () => {
    const [a, b] = [limiter(1, 100), limiter(1, 100)];
    const hog = async (one: RateLimiter) => {
      for (;;) await one.acquire();
    };
    track(hog(a));
    await advance(50);
    track(hog(b));
    const both = track(RateLimiter.acquireAll([a, b]));
    await advance(400);
    expect(both.status).toBe('resolved');
    for (const one of [a, b]) one[Symbol.dispose]();
  });

  it('serves calls in order, whatever the order in which they list the limiters', async () => {
    const [a, b] = [limiter(1, 100), limiter(1, 30)];
    let turn = 0;
    expect(await timesOf(4, () => RateLimiter.acquireAll(turn++ % 2 ? [a, b] : [b, a]))).toEqual([
      0, 100, 200, 300,
    ]);
  });

  it('is refused when any of its limiters is disposed, even a limiter that has room', async () => {
    const [full, free] = [limiter(1), limiter(1, 1000, { name: 'free' })];
    full.tryAcquire();
    const result = track(RateLimiter.acquireAll([full, free]));
    free[Symbol.dispose]();
    await flush();
    expect(result.error).toEqual(new StoppedError('acquireAll on "free" failed because it was disposed'));
    expect([full.stats().waiting, vi.getTimerCount()]).toEqual([0, 0]);
  });

  it.each([
    [undefined, 'rate must be a RateLimiter, { limiter, weight } or an array of those, got undefined'],
    [[limiter(1), 5], 'rate[1] must be a RateLimiter, { limiter, weight } or an array of those, got 5'],
    [{ limiter: {}, weight: 1 }, 'rate.limiter must be a RateLimiter, got an object'],
    [{ limiter: limiter(1) }, 'rate.weight must be an integer of at least 1, got undefined'],
    [{ limiter: limiter(1), weight: 0.5 }, 'rate.weight must be an integer of at least 1, got 0.5'],
  ])('refuses the rate %#', (rate, message) =>
    expect(RateLimiter.acquireAll(rate as never)).rejects.toThrow(message),
  );
});

describe('calls that need shared limiters and a limiter of their own', () => {
  function setUp(count: number) {
    const shared = range(3).map(() => limiter(2, 10));
    const order: number[] = [];
    const leavers = range(count).map(() => new AbortController());
    shared[0]!.pauseFor(5);
    for (const [index, { signal }] of leavers.entries()) {
      track(RateLimiter.acquireAll([...shared, limiter(1)], { signal }).then(() => order.push(index)));
    }
    /**
     * Pauses the shared limiters in rotation, so that the calls keep having to wait for a different limiter.
     */
    const shift = async (times: number) => {
      for (const turn of range(times, 1)) {
        shared[turn % 3]!.pauseFor(10);
        await advance(5);
      }
    };
    return { shared, order, leavers, shift };
  }

  it('move between the shared limiters at a cost that does not grow with the number of calls', async () => {
    const costOf = async (count: number) => {
      const { shared, shift } = setUp(count);
      await shift(3);
      const looks = vi.spyOn(LimiterState.prototype, 'readyAt').mockClear();
      await shift(9);
      const cost = looks.mock.calls.length;
      shared[0]![Symbol.dispose]();
      return cost;
    };
    expect(await costOf(200)).toBe(await costOf(20));
  });

  it('do not block the limiters that have room, and are served in order when some calls abort', async () => {
    const { shared, order, leavers, shift } = setUp(6);
    await shift(3);
    for (const index of [0, 3]) leavers[index]!.abort();
    expect(shared.map((one) => one.tryAcquire())).toEqual([false, true, true]);
    await vi.runAllTimersAsync();
    expect([order, shared.map((one) => one.stats().waiting)]).toEqual([
      [1, 2, 4, 5],
      [0, 0, 0],
    ]);
  });
});

describe('refund', () => {
  it('keeps no growing record of spends that are refunded in full', () => {
    const daily = limiter(10, 86_400_000);
    const add = vi.spyOn(SlidingWindowLog.prototype, 'add');
    for (const _ of range(100)) {
      daily.tryAcquire();
      daily.refund(1);
      vi.advanceTimersByTime(1);
    }
    expect((add.mock.contexts[0] as SlidingWindowLog).size).toBeLessThanOrEqual(4);
  });

  it('serves a waiter, and never gives back more than is spent', async () => {
    const tokens = limiter(1000);
    await tokens.acquire({ weight: 900 });
    const next = track(tokens.acquire({ weight: 500 }));
    tokens.refund(400);
    await flush();
    expect([next.status, ...available(tokens)]).toEqual(['resolved', 0]);
    tokens.refund(5000);
    expect([tokens.tryAcquire(1000), tokens.tryAcquire()]).toEqual([true, false]);
    expect(() => tokens.refund(-1)).toThrow('weight must be an integer of at least 0, got -1');
  });

  it('is taken from the oldest spend, so that a later spend is never counted too low', async () => {
    const tokens = limiter(10);
    tokens.tryAcquire(6);
    await advance(500);
    tokens.tryAcquire(4);
    tokens.refund(3);
    expect(available(tokens)).toEqual([3]);
    await advance(500);
    expect(available(tokens)).toEqual([6]);
  });

  it('goes to the oldest spend that has had no refund and is large enough', async () => {
    const tokens = limiter(100);
    for (const weight of [10, 2, 10, 10]) {
      tokens.tryAcquire(weight);
      await advance(100);
    }
    for (const weight of [3, 4, 0, 5]) tokens.refund(weight);
    const seen = available(tokens);
    await advance(500);
    for (const _ of range(4)) {
      await advance(100);
      seen.push(...available(tokens));
    }
    expect(seen).toEqual([80, 87, 89, 95, 100]);
  });

  describe.each(['start', 'finish'])('under steady traffic that counts from its %s', (countFrom) => {
    it.each([
      ['one at a time', [100], [0], 1100],
      ['that overlap', [100], [60], 1300],
      ['of mixed sizes, which end out of order', [300, 40, 100], [110, 0, 30], 1800],
    ])('keeps no calls waiting, %s', async (_, estimates, durations, limit) => {
      // Each call really uses 25, which is 1,000 in a window. The rest of the limit is for the estimates in
      // flight.
      const tokens = limiter(limit, 1000, { countFrom });
      for (const index of range(400)) {
        const [weight, ms] = [estimates[index % estimates.length]!, durations[index % durations.length]!];
        const task = async () => {
          if (ms > 0) await sleep(ms);
          tokens.refund(weight - 25);
        };
        track(tokens.run(task, { weight }));
        expect([index, tokens.stats().waiting]).toEqual([index, 0]);
        await vi.advanceTimersByTimeAsync(25);
      }
    });
  });

  it.each(['start', 'finish'])('works from inside a task that counts from its %s', async (countFrom) => {
    const tokens = limiter(10, 1000, { countFrom });
    await tokens.run(() => tokens.refund(6), { weight: 8 });
    expect(available(tokens)).toEqual([8]);
    await advance(1000);
    expect(available(tokens)).toEqual([10]);
  });
});

describe('update', () => {
  it('applies to waiting calls, and earlier starts still count', async () => {
    const api = limiter(2);
    const calls = range(6).map(() => track(api.acquire()));
    const granted = () => calls.filter(({ status }) => status === 'resolved').length;
    api.update({ limit: 3 });
    await advance(400);
    expect(granted()).toBe(3);
    api.update({ limit: 1, interval: 500 });
    expect(available(api)).toEqual([0]);
    await advance(100);
    expect(granted()).toBe(4);
    api[Symbol.dispose]();
  });

  it('refuses a waiter that no longer fits, and changes nothing on a bad value', async () => {
    const api = limiter(5);
    api.tryAcquire(5);
    const [heavy, light] = [track(api.acquire({ weight: 4 })), track(api.acquire())];
    expect(() => api.update({ limit: 1, interval: 0 })).toThrow(RangeError);
    expect(() => api.update({ burst: 2 } as never)).toThrow('burst of RateLimiter cannot be updated');
    expect(api.stats().limit).toBe(5);
    api.update({ limit: 3 });
    await advance(1000);
    expect([heavy.error.message, light.status]).toEqual([
      'weight must be at most 3, the limit of RateLimiter, got 4',
      'resolved',
    ]);
  });
});

describe('a bucket', () => {
  it('starts full, refills evenly, and saves no more than its burst', async () => {
    const bucket = limiter(50, 1000, { burst: 3 });
    expect(await timesOf(5, () => bucket.acquire())).toEqual([0, 0, 0, 20, 40]);
    await advance(10_000);
    expect(bucket.stats()).toEqual({ limit: 50, available: 3, pausedFor: 0, waiting: 0, refused: 0 });
    expect(() => bucket.tryAcquire(4)).toThrow('weight must be at most 3, the burst of RateLimiter, got 4');
  });

  it('spaces starts evenly with a burst of 1, at whichever rate is in force', async () => {
    const bucket = limiter(10, 1000, { burst: 1 });
    expect(await timesOf(3, () => bucket.run(() => {}))).toEqual([0, 100, 200]);
    await advance(50);
    bucket.update({ limit: 50 });
    expect(await timesOf(2, () => bucket.acquire())).toEqual([10, 30]);
  });
});

describe('the rateLimiter option', () => {
  it('of retry spends a whole Rate on each attempt', async () => {
    const [requests, tokens] = [limiter(5), limiter(100)];
    const rateLimiter = [requests, { limiter: tokens, weight: 30 }];
    await expect(retry(throws('why'), { backoff: 0, rateLimiter })).rejects.toBe('why');
    expect(available(requests, tokens)).toEqual([2, 10]);
  });

  it("of a stage may be a function, whose throw is that item's failure", async () => {
    const tokens = limiter(10);
    const onError = vi.fn();
    const rateLimiter = (weight: number) => (weight === 0 ? undefined : { limiter: tokens, weight });
    const items = pipeline([3, 0, 11, 4]).map((item) => item, { rateLimiter, onError });
    expect([await items.toArray(), ...available(tokens)]).toEqual([[3, 0, 4], 3]);
    expect(onError).toHaveBeenCalledExactlyOnceWith(expect.any(RangeError), 11);
  });

  it('holds each limiter for as long as its own countFrom says', async () => {
    const [start, finish] = [limiter(1, 100), limiter(1, 100, { countFrom: 'finish' })];
    const work = gate();
    track(retry(() => work.promise, { rateLimiter: [start, finish] }));
    await flush();
    await advance(500);
    work.open();
    await flush();
    expect(available(start, finish)).toEqual([1, 0]);
  });
});

describe('messages', () => {
  const timeout = 5;
  it.each<[string, (rateLimiter: RateLimiter) => Promise<unknown>]>([
    ['retry', (rateLimiter) => retry(() => {}, { rateLimiter, timeout })],
    ['a queue', (rateLimiter) => new TaskQueue({ rateLimiter }).run(() => {}, { timeout })],
    ['a batcher', (rateLimiter) => new Batcher((ids) => ids, { rateLimiter, size: 1 }).call(1, { timeout })],
  ])('name the rate for which %s waited', async (_, call) => {
    const tokens = limiter(1, 1000, { name: 'tokens' });
    tokens.tryAcquire();
    const result = track(call(tokens));
    await advance(timeout);
    expect(result.error.message).toMatch(/held up by "tokens"\)$/);
  });

  it('name no rate for a retry that is no longer waiting for the rate', async () => {
    const rateLimiter = limiter(1, 2);
    rateLimiter.tryAcquire();
    const result = track(retry(throws('why'), { rateLimiter, timeout }));
    await advance(2);
    await advance(3);
    expect(result.error.message).toBe('retry timed out after 5 ms');
  });

  it("name a key's pause", async () => {
    const hosts = new KeyedLimiter();
    hosts.pauseFor('a', 50);
    const result = track(hosts.run('a', () => {}, { timeout }));
    await advance(timeout);
    expect(result.error.message).toContain('held up by pauseFor');
  });

  it('say where the weight of acquireAll goes', async () => {
    const tokens = limiter(5);
    await expect(RateLimiter.acquireAll(tokens, { weight: 4 } as never)).rejects.toThrow(
      new TypeError('weight is not an option of acquireAll: give { limiter, weight } as the rate'),
    );
    expect(available(tokens)).toEqual([5]);
  });
});
