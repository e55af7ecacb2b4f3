// Which callers count towards the `maxWaiting` of a limiter. test/rules/overload.test.ts has what all primitives share.
import { KeyedLimiter, OverflowError, pipeline, RateLimiter, retry, TaskQueue } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, track, useFakeTime } from '../support/async.js';

useFakeTime();

const task = () => {};
const statuses = (calls: { status: string }[]) => calls.map(({ status }) => status);

describe('a RateLimiter', () => {
  /** A limiter that has no permit for the next second. */
  function exhausted(maxWaiting?: number, name?: string) {
    const limiter = new RateLimiter({ limit: 1, interval: 1000, maxWaiting, name });
    limiter.tryAcquire();
    return limiter;
  }

  it('counts run, acquire and acquireAll together, and counts callers, not weights', async () => {
    using limiter = new RateLimiter({ limit: 5, interval: 1000, maxWaiting: 3 });
    limiter.tryAcquire(5);
    const calls = () => [limiter.run(task), limiter.acquire({ weight: 5 }), RateLimiter.acquireAll(limiter)];
    const [early, late] = [calls().map(track), calls().map(track)];
    await flush();
    expect(statuses(early)).toEqual(['pending', 'pending', 'pending']);
    for (const { error } of late) expect(error).toBeInstanceOf(OverflowError);
    expect([limiter.tryAcquire(), limiter.stats().refused]).toEqual([false, 3]);
  });

  it('neither counts nor refuses the wait of a rateLimiter option', async () => {
    using rateLimiter = exhausted(1);
    const calls = [track(retry(task, { rateLimiter }))];
    await flush();
    calls.push(track(rateLimiter.run(task)), track(new TaskQueue({ rateLimiter }).run(task)));
    await flush();
    expect(statuses(calls)).toEqual(['pending', 'pending', 'pending']);
    expect(rateLimiter.stats()).toMatchObject({ waiting: 3, refused: 0 });
  });

  it('counts a waiting acquireAll at each of its limiters, even a limiter that has room', async () => {
    using slow = exhausted();
    using idle = new RateLimiter({ limit: 2, interval: 1000, maxWaiting: 1 });
    track(RateLimiter.acquireAll([slow, idle]));
    await idle.acquire({ weight: 2 });
    await expect(idle.acquire()).rejects.toThrow(OverflowError);
  });

  it('refuses an acquireAll if any of its limiters is full, and counts that at each full limiter', async () => {
    const limiters = [exhausted(5), exhausted(0, 'tokens'), exhausted(0)];
    await expect(RateLimiter.acquireAll(limiters)).rejects.toThrow(/^acquireAll on "tokens" was refused/);
    expect(limiters.map((one) => one.stats().refused)).toEqual([0, 1, 1]);
    expect([limiters[0]!.stats().waiting, vi.getTimerCount()]).toEqual([0, 0]);
  });

  it('has room again when another limiter ends the wait of an acquireAll', async () => {
    using limiter = exhausted(1);
    const other = exhausted();
    track(RateLimiter.acquireAll([limiter, other]));
    other[Symbol.dispose]();
    const next = track(limiter.acquire());
    await advance(1000);
    expect(next.status).toBe('resolved');
  });

  it('makes room only once for a caller that waits, starts and then gives up', async () => {
    using limiter = exhausted(1);
    track(limiter.run(() => gate().promise, { runTimeout: 10 }));
    await advance(1000);
    await advance(10);
    const calls = [track(limiter.acquire()), track(limiter.acquire())];
    await flush();
    expect(statuses(calls)).toEqual(['pending', 'rejected']);
  });

  it('cannot have its maxWaiting updated', () => {
    expect(() => exhausted().update({ maxWaiting: 1 } as never)).toThrow(/^maxWaiting of RateLimiter cannot/);
  });
});

describe('a KeyedLimiter', () => {
  it("counts each key separately, and forgets a key's refusals with the key", async () => {
    const limiter = new KeyedLimiter({ maxWaiting: 1 });
    const work = gate();
    const calls = ['a', 'a', 'b', 'b', 'a'].map((key) => track(limiter.run(key, () => work.promise)));
    await flush();
    expect(statuses(calls)).toEqual(['pending', 'pending', 'pending', 'pending', 'rejected']);
    const refusals = () =>
      [limiter.stats('a'), limiter.stats('b'), limiter.stats()].map((one) => one.refused);
    expect(refusals()).toEqual([1, 0, 1]);
    work.open();
    await flush();
    expect(refusals()).toEqual([0, 0, 1]);
  });

  it('does not count a timeout of 0 as a refusal', async () => {
    const limiter = new KeyedLimiter({ maxWaiting: 1 });
    track(limiter.run('a', () => gate().promise));
    await expect(limiter.run('a', task, { waitTimeout: 0 })).rejects.toThrow('timed out');
    expect(limiter.stats('a').refused).toBe(0);
  });

  it('does not remember a key for a call that it has refused', async () => {
    const limiter = new KeyedLimiter({ total: 1, maxWaiting: 0 });
    track(limiter.run('a', () => gate().promise));
    await expect(limiter.run('b', task)).rejects.toThrow(OverflowError);
    await expect(limiter.run('c', task, { signal: AbortSignal.abort('why') })).rejects.toBe('why');
    expect(limiter.stats()).toEqual({ keys: 1, running: 1, waiting: 0, refused: 1 });
  });

  it('keeps timing the wait of a call that a pause requeues, and counts that call as waiting again', async () => {
    using limiter = new KeyedLimiter({ maxWaiting: 1 });
    const first = limiter.run('a', async () => {});
    const second = track(limiter.run('a', task, { waitTimeout: 50 }));
    await first;
    limiter.pauseFor('a', 100);
    await expect(limiter.run('a', task)).rejects.toThrow(OverflowError);
    await advance(50);
    expect([second.error.name, limiter.stats('a').waiting]).toEqual(['TimeoutError', 0]);
  });

  it('neither counts nor refuses the waits of a stage that shares it', async () => {
    const perKey = new KeyedLimiter({ maxWaiting: 1 });
    const stage = () => track(pipeline([1, 2]).forEach(task, { key: () => 'a', perKey }));
    const work = gate();
    const calls = [track(perKey.run('a', () => work.promise)), stage()];
    await flush();
    calls.push(track(perKey.run('a', task)), stage());
    await flush();
    expect(perKey.stats()).toEqual({ keys: 1, running: 1, waiting: 3, refused: 0 });
    work.open();
    await flush();
    expect(statuses(calls)).toEqual(['resolved', 'resolved', 'resolved', 'resolved']);
  });

  it("refuses maxWaiting inside its rate, and inside a stage's perKey", () => {
    // @ts-expect-error: the types refuse it too.
    expect(() => new KeyedLimiter({ rate: { limit: 1, interval: 1, maxWaiting: 1 } })).toThrow(
      new TypeError('rate.maxWaiting is not an option: give maxWaiting to the KeyedLimiter itself'),
    );
    expect(() => pipeline([1]).map(task, { key: String, perKey: { maxWaiting: 1 } })).toThrow(
      new TypeError('perKey.maxWaiting is not an option: a stage never refuses an item that has to wait'),
    );
  });
});
