// How a Pool survives too many callers, and work that hangs or is cut off.
import { AsyncLocalStorage } from 'node:async_hooks';
import { OverflowError, Pool, type PoolOptions, sleep, StoppedError, TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  listenersOn,
  manual,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { manualPool, numberPool } from '../support/pool.js';

useFakeTime();

/** A `manualPool` that also records the resources that it destroys, and the errors that it gives to `onError`. */
function slowToCreate(options?: PoolOptions<unknown>) {
  const [destroyed, errors]: unknown[][] = [[], []];
  const { pool, calls } = manualPool({
    destroy: (value) => destroyed!.push(value),
    onError: (error) => errors!.push(error),
    ...options,
  });
  return { pool, calls, destroyed, errors };
}

const itself = <T>(value: T) => value;

describe('maxWaiting', () => {
  it('counts the callers that wait for a creation, and creates nothing for a refused call', async () => {
    const { pool, calls } = slowToCreate({ maxWaiting: 2 });
    const results = range(3).map(() => track(pool.acquire()));
    await flush();
    expect(results.map(({ error }) => error)).toEqual([undefined, undefined, expect.any(OverflowError)]);
    expect([calls.length, pool.stats().refused]).toEqual([2, 1]);
  });

  it('with 0, lets one caller at a time wait for a creation, so that the pool fills', async () => {
    const { pool } = numberPool({ max: 2, maxWaiting: 0 });
    const [first, refused] = [track(pool.acquire()), track(pool.acquire())];
    await flush();
    expect([first.value!.value, refused.error]).toEqual([1, expect.any(OverflowError)]);
    expect((await pool.acquire()).value).toBe(2);
    await expect(pool.acquire()).rejects.toThrow(OverflowError);
  });

  it('with 0, lets a caller wait for a validation, or for a creation for min', async () => {
    const { pool, calls } = slowToCreate({ min: 1, max: 1, maxWaiting: 0, validate: async () => true });
    await flush();
    const first = pool.run(itself);
    calls[0]!.open('connection');
    expect([await first, await pool.run(itself)]).toEqual(['connection', 'connection']);
  });

  it('with 0, refuses a call while the only creation is for a caller that timed out', async () => {
    const { pool } = slowToCreate({ max: 1, maxWaiting: 0 });
    track(pool.acquire({ timeout: 10 }));
    await advance(10);
    await expect(pool.acquire()).rejects.toThrow(OverflowError);
  });
});

describe('waitTimeout', () => {
  it('covers the wait for a creation, which continues for the next caller', async () => {
    const { pool, calls } = slowToCreate();
    const result = track(pool.run(itself, { waitTimeout: 10 }));
    await advance(10);
    expect([result.error, calls[0]!.signal.aborted]).toEqual([expect.any(TimeoutError), false]);
  });

  it('with 0, creates no resource in an empty pool', async () => {
    const create = vi.fn();
    await expect(new Pool(create).run(itself, { waitTimeout: 0 })).rejects.toThrow(TimeoutError);
    expect(create).not.toHaveBeenCalled();
  });
});

describe('createTimeout', () => {
  it('lets a pool that was full of hung creations serve callers again', async () => {
    let isReachable = false;
    const pool = new Pool(({ signal }) => (isReachable ? 'connection' : sleep(Infinity, { signal })), {
      max: 2,
      createTimeout: 100,
    });
    for (const _ of range(2)) track(pool.acquire({ timeout: 10 }));
    await advance(99);
    isReachable = true;
    expect(pool.stats().size).toBe(2);
    await advance(1);
    expect(await pool.run(itself)).toBe('connection');
  });

  it('rejects the first caller on time, and counts the creation until it has really returned', async () => {
    const { pool, calls, errors } = slowToCreate({ name: 'db', max: 1, createTimeout: 100 });
    const [first] = [track(pool.acquire()), track(pool.acquire())];
    await advance(100);
    expect(first.error).toEqual(new TimeoutError('create on "db" timed out after 100 ms'));
    expect([calls[0]!.signal.reason, calls.length, pool.stats().size]).toEqual([first.error, 1, 1]);
    calls[0]!.fail(first.error);
    await flush();
    expect([calls.length, pool.stats().waiting, errors]).toEqual([2, 1, []]);
  });

  it('destroys a resource that arrives late, and makes a stop wait for it', async () => {
    const { pool, calls, destroyed } = slowToCreate({ createTimeout: 100 });
    track(pool.acquire());
    await advance(100);
    const [next, stopped] = [track(pool.run(itself)), track(pool.stop())];
    calls[1]!.open('in time');
    await flush();
    expect([next.value, stopped.status]).toEqual(['in time', 'pending']);
    calls[0]!.open('late');
    await flush();
    expect([destroyed, stopped.status]).toEqual([['in time', 'late'], 'resolved']);
  });

  it('never lends a resource that arrives late', async () => {
    const { pool, calls, destroyed } = slowToCreate({ max: 1, createTimeout: 100 });
    const [, second] = [track(pool.acquire()), track(pool.acquire())];
    await advance(100);
    calls[0]!.open('late');
    await flush();
    expect([destroyed, second.status, calls.length]).toEqual([['late'], 'pending', 2]);
  });

  it('gives onError the timeout and the later error of a creation for min, and does not retry in a loop', async () => {
    const { calls, errors } = slowToCreate({ min: 1, createTimeout: 100 });
    await flush();
    await advance(100);
    calls[0]!.fail('refused');
    await advance(1000);
    expect([errors, calls.length]).toEqual([[expect.any(TimeoutError), 'refused'], 1]);
  });

  it('gives the caller another resource when a validation hangs, and destroys the first resource afterwards', async () => {
    const [{ fn, calls }, onError] = [manual(), vi.fn()];
    const { pool, destroyed } = numberPool({ min: 1, createTimeout: 100, validate: fn, onError });
    await flush();
    const result = track(pool.run(itself));
    await advance(100);
    expect([result.value, destroyed]).toEqual([2, []]);
    expect(calls[0]!.signal.reason.message).toBe('validate on Pool timed out after 100 ms');
    calls[0]!.open(true);
    await flush();
    expect([destroyed, onError.mock.calls]).toEqual([[1], [[calls[0]!.signal.reason]]]);
  });

  it.each(['success', 'failure', 'a stop'])('clears its timer after %s', async (ending) => {
    const { pool, calls } = slowToCreate({ createTimeout: 100 });
    track(pool.acquire());
    if (ending === 'success') calls[0]!.open();
    else if (ending === 'failure') calls[0]!.fail('refused');
    else track(pool.stop({ mode: 'abort' }));
    await flush();
    expect(vi.getTimerCount()).toBe(0);
  });

  it("aborts in the pool's async context", async () => {
    vi.useRealTimers();
    const storage = new AsyncLocalStorage();
    const seen = gate<unknown>();
    const create = ({ signal }) => {
      signal.addEventListener('abort', () => seen.open(storage.getStore()));
      return seen.promise;
    };
    const pool = storage.run('pool', () => new Pool(create, { createTimeout: 1 }));
    storage.run('caller', () => track(pool.acquire()));
    expect(await seen.promise).toBe('pool');
    storage.disable();
  });
});

describe("the cause of a caller's TimeoutError", () => {
  async function afterTwoFailures() {
    const { pool, calls } = slowToCreate();
    for (const error of ['older', 'newer']) {
      track(pool.acquire());
      calls.at(-1)!.fail(error);
      await flush();
    }
    return { pool, calls };
  }

  it.each([{ timeout: 10 }, { timeout: 0 }, { waitTimeout: 10 }, { waitTimeout: 0 }])(
    'is the most recent creation failure, with %o',
    async (options) => {
      const { pool } = await afterTwoFailures();
      const result = track(pool.run(itself, options));
      await advance(10);
      expect([result.error.name, result.error.cause]).toEqual(['TimeoutError', 'newer']);
    },
  );

  it('is forgotten once a creation succeeds', async () => {
    const { pool, calls } = await afterTwoFailures();
    const [, result] = [track(pool.acquire()), track(pool.acquire({ timeout: 10 }))];
    calls[2]!.open();
    await advance(10);
    expect([result.error.name, 'cause' in result.error]).toEqual(['TimeoutError', false]);
  });

  it("is never put on a signal's reason", async () => {
    const { pool } = await afterTwoFailures();
    const [controller, reason] = [new AbortController(), new TimeoutError('my own')];
    const result = pool.acquire({ signal: controller.signal });
    controller.abort(reason);
    await expect(result).rejects.toBe(reason);
    expect('cause' in reason).toBe(false);
  });

  it.each(['timeout', 'runTimeout'])('is absent if the task was running at its %s', async (option) => {
    const { pool, calls } = slowToCreate();
    const result = track(pool.run(() => gate().promise, { [option]: 10 }));
    track(pool.acquire());
    calls[0]!.open();
    calls[1]!.fail('refused');
    await advance(10);
    expect([result.error.name, 'cause' in result.error]).toEqual(['TimeoutError', false]);
  });
});

describe('the signal of destroy', () => {
  it('aborts when a drain turns into an abort, and a destroy that throws the reason does not fail the stop', async () => {
    const { fn, calls } = manual();
    const { pool } = numberPool({ destroy: fn });
    await pool.run(itself);
    const stopped = track(pool.stop({ gracePeriod: 10 }));
    await advance(9);
    expect(calls[0]!.signal.aborted).toBe(false);
    await advance(1);
    expect(calls[0]!.signal.reason).toBeInstanceOf(StoppedError);
    calls[0]!.fail(calls[0]!.signal.reason);
    await flush();
    expect(stopped.status).toBe('resolved');
  });

  it('is already aborted for a resource that comes back after the abort, however deep the stack is', async () => {
    const aborted: boolean[] = [];
    const { pool } = numberPool({
      max: 50,
      destroy: (_, { signal }) => {
        aborted.push(signal.aborted);
        leases.pop()?.discard();
      },
    });
    const leases = await Promise.all(range(50).map(() => pool.acquire()));
    const stopped = pool.stop({ mode: 'abort' });
    leases.pop()!.discard();
    await stopped;
    expect(aborted).toEqual(Array(50).fill(true));
  });

  it('does not hide an AbortError from a destroy that never read the signal', async () => {
    const error = new DOMException('the socket was aborted', 'AbortError');
    const { pool } = numberPool({ destroy: throws(error) });
    await pool.run(itself);
    await expect(pool.stop({ mode: 'abort' })).rejects.toBe(error);
  });
});

describe("discard on a task's context", () => {
  it('destroys the resource once the task has returned, and keeps its result', async () => {
    const { pool, destroyed } = numberPool({ max: 1 });
    const work = gate<string>();
    const result = pool.run((_, { discard }) => {
      discard();
      discard();
      return work.promise;
    });
    await flush();
    expect(destroyed).toEqual([]);
    work.open('done');
    expect([await result, await pool.run(itself), destroyed]).toEqual(['done', 2, [1]]);
  });

  it('has no effect after the task has returned', async () => {
    const { pool, destroyed } = numberPool();
    const lateDiscard = await pool.run((_, { discard }) => discard);
    await pool.run(lateDiscard);
    expect([destroyed, pool.stats().idle]).toEqual([[], 1]);
  });

  it('still works on a spread copy of the context, as the signal does', async () => {
    const { pool, destroyed } = numberPool();
    await pool.run((_, context) => {
      const copy = { ...context };
      expect(copy.signal).toBe(context.signal);
      copy.discard();
    });
    expect(destroyed).toEqual([1]);
  });

  it("adds no listener to the caller's signal", async () => {
    const { signal } = new AbortController();
    await numberPool().pool.run((_, { discard }) => discard(), { signal });
    await flush();
    expect(listenersOn(signal)).toBe(0);
  });
});

describe.each(['signal', 'timeout', 'runTimeout'])('a task that is aborted by its %s', (option) => {
  async function abortedTask() {
    const { pool, destroyed } = numberPool({ max: 1 });
    const [controller, work] = [new AbortController(), gate()];
    track(pool.run(() => work.promise, { [option]: option === 'signal' ? controller.signal : 10 }));
    const next = track(pool.run(itself));
    await advance(10);
    controller.abort();
    return { work, next, destroyed };
  }

  it('has its resource destroyed if it then throws', async () => {
    const { work, next, destroyed } = await abortedTask();
    work.fail('interrupted');
    await flush();
    expect([next.value, destroyed]).toEqual([2, [1]]);
  });

  it('gives its resource back if it still returns', async () => {
    const { work, next, destroyed } = await abortedTask();
    work.open();
    await flush();
    expect([next.value, destroyed]).toEqual([1, []]);
  });
});
