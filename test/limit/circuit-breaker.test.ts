import {
  CircuitBreaker,
  type CircuitBreakerOptions,
  CircuitOpenError,
  outcome,
  pipeline,
  RateLimiter,
  retry,
  sleep,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const down = new Error('down');

function setUp(options?: CircuitBreakerOptions) {
  const changes: string[] = [];
  const breaker = new CircuitBreaker({
    name: 'api',
    threshold: 2,
    cooldown: 1000,
    onChange: (state) => changes.push(state),
    ...options,
  });
  /** One call for each letter: 's' succeeds and 'f' fails. */
  const play = async (calls: string) => {
    for (const call of calls) await outcome(breaker.run(call === 's' ? () => {} : throws(down)));
    return breaker.state;
  };
  return { breaker, changes, play };
}

it('opens after consecutive failures, and then refuses at once and says why', async () => {
  const { breaker, play } = setUp();
  expect([await play('fsfs'), await play('ff')]).toEqual(['closed', 'open']);
  await advance(300);
  const task = vi.fn();
  const { status, error } = (await outcome(breaker.run(task))) as { status: string; error: CircuitOpenError };
  expect([status, task.mock.calls, vi.getTimerCount()]).toEqual(['refused', [], 0]);
  expect(error).toBeInstanceOf(CircuitOpenError);
  expect(error).toMatchObject({ code: 'ERR_CIRCUIT_OPEN', retryAfter: 700, cause: down });
  expect(error.message).toBe('"api" is open for 700 ms more, after: down');
});

it('lets exactly one call probe after the cooldown, and closes or reopens by its outcome', async () => {
  const { breaker, changes, play } = setUp();
  await play('ff');
  await advance(1000);
  const probe = gate();
  const [first, second] = [track(breaker.run(() => probe.promise)), track(breaker.run(() => {}))];
  probe.fail(down);
  await flush();
  expect([first.error, second.error]).toEqual([down, expect.any(CircuitOpenError)]);
  await advance(1000);
  expect(await play('sf')).toBe('closed');
  expect(changes).toEqual(['open', 'half-open', 'open', 'half-open', 'closed']);
});

it('opens on a ratio of the recent calls, once there are enough', async () => {
  const { play } = setUp({ threshold: { ratio: 0.5, within: 100, minimum: 4 } });
  expect(await play('fff')).toBe('closed');
  await advance(100);
  expect([await play('sssff'), await play('f')]).toEqual(['closed', 'open']);
});

it('counts a timeout at once whatever isFailure says, and never counts an abort', async () => {
  const { breaker, play } = setUp({ threshold: 1, isFailure: () => false });
  const controller = new AbortController();
  track(breaker.run(({ signal }) => sleep(Infinity, { signal }), { signal: controller.signal }));
  controller.abort();
  expect(await play('ff')).toBe('closed');
  track(breaker.run(() => gate().promise, { timeout: 10 }));
  await advance(10);
  expect(breaker.state).toBe('open');
});

it('lets the next call probe once an aborted probe has returned', async () => {
  const { breaker, play } = setUp();
  await play('ff');
  await advance(1000);
  const [controller, probe] = [new AbortController(), gate()];
  track(breaker.run(() => probe.promise, { signal: controller.signal }));
  controller.abort();
  expect(await play('s')).toBe('half-open');
  probe.fail(down);
  await flush();
  expect([breaker.state, await play('s')]).toEqual(['half-open', 'closed']);
});

it('ignores a result from before the last change of state', async () => {
  const { breaker, changes, play } = setUp({ threshold: 1 });
  const [lateSuccess, lateFailure] = [gate(), gate()];
  for (const { promise } of [lateSuccess, lateFailure]) track(breaker.run(() => promise));
  await play('f');
  await advance(1000);
  expect(breaker.state).toBe('half-open');
  lateSuccess.open();
  await flush();
  expect([breaker.state, await play('s')]).toEqual(['half-open', 'closed']);
  lateFailure.fail(down);
  await flush();
  expect(changes).toEqual(['open', 'half-open', 'closed']);
});

it('gives errors from its callbacks to onError, and keeps working', async () => {
  const onError = vi.fn();
  const { play } = setUp({ threshold: 1, isFailure: throws('judge'), onChange: throws('change'), onError });
  expect([await play('f'), onError.mock.calls]).toEqual(['open', [['judge'], ['change']]]);
});

it.each([
  [{ threshold: 0 }, 'threshold must be an integer of at least 1, got 0'],
  [{ threshold: '5' }, 'threshold must be a number of failures or { ratio, within, minimum }, got "5"'],
  [{ threshold: { ratio: 50 } }, 'threshold.ratio must be above 0 and at most 1, got 50'],
  [{ cooldown: -1 }, 'cooldown must be a number of milliseconds, 0 or more, got -1'],
])('refuses %o', (options, message) => expect(() => new CircuitBreaker(options as never)).toThrow(message));

describe('as the breaker of a retry', () => {
  it('counts each attempt, and once open ends the call without waiting or spending rate', async () => {
    const { breaker } = setUp();
    const rateLimiter = new RateLimiter({ limit: 9, interval: 60_000 });
    const result = track(retry(throws(down), { attempts: 9, backoff: 100, breaker, rateLimiter }));
    await advance(100);
    expect(result.error).toMatchObject({ code: 'ERR_CIRCUIT_OPEN', cause: down });
    await expect(retry(() => {}, { breaker, rateLimiter })).rejects.toThrow(CircuitOpenError);
    expect(rateLimiter.stats().available).toBe(7);
  });

  it('counts a refused result, even the last, and an attempt that timed out', async () => {
    const { breaker } = setUp({ isFailure: () => false });
    expect(await retry(() => 503, { attempts: 1, retryOnResult: () => true, breaker })).toBe(503);
    track(retry(({ signal }) => sleep(Infinity, { signal }), { attempts: 1, attemptTimeout: 10, breaker }));
    await advance(10);
    expect(breaker.state).toBe('open');
  });

  it('ends a wait for the rate as soon as it opens', async () => {
    const { breaker, play } = setUp();
    const rateLimiter = new RateLimiter({ limit: 1, interval: 60_000 });
    rateLimiter.tryAcquire();
    const result = track(retry(() => {}, { breaker, rateLimiter }));
    await play('ff');
    await flush();
    expect([result.error, rateLimiter.stats().waiting]).toEqual([expect.any(CircuitOpenError), 0]);
  });

  it("works in a stage's retry", async () => {
    const { breaker } = setUp();
    const [fn, errors] = [vi.fn(throws(down)), [] as string[]];
    await pipeline([1, 2]).forEach(fn, {
      retry: { attempts: 5, backoff: 0, breaker },
      onError: (error) => errors.push((error as Error).name),
    });
    expect([fn.mock.calls.length, errors]).toEqual([2, ['CircuitOpenError', 'CircuitOpenError']]);
  });
});

it('does not call onRetry for an attempt that the breaker is sure to refuse', async () => {
  const onRetry = vi.fn();
  const result = track(retry(throws(down), { breaker: setUp().breaker, onRetry }));
  await advance(100);
  expect(result.error).toBeInstanceOf(CircuitOpenError);
  expect(onRetry).toHaveBeenCalledOnce();
});

it.each(['run', 'retry'])('starts no probe in %s for a caller that onChange has aborted', async (door) => {
  const caller = new AbortController();
  const { signal } = caller;
  const { breaker, play } = setUp({ onChange: (state) => state === 'half-open' && caller.abort('why') });
  await play('ff');
  await advance(1000);
  const task = vi.fn();
  await expect(
    door === 'run' ? breaker.run(task, { signal }) : retry(task, { breaker, signal }),
  ).rejects.toBe('why');
  expect([task.mock.calls, await play('s')]).toEqual([[], 'closed']);
});

describe.each<[string, (breaker: CircuitBreaker) => Promise<unknown>]>([
  ['run', (breaker) => breaker.run(throws(down))],
  ['retry', (breaker) => retry(throws(down), { attempts: 1, breaker })],
])('an async isFailure, under %s', (_, call) => {
  it.each([
    [false, 'closed'],
    [true, 'open'],
  ])('is awaited, and gives %s', async (answer, state) => {
    const verdict = gate<boolean>();
    const breaker = new CircuitBreaker({ threshold: 1, isFailure: () => verdict.promise });
    const seen = track(call(breaker).catch((error) => [error, breaker.state]));
    await flush();
    expect(seen.status).toBe('pending');
    verdict.open(answer);
    await flush();
    expect(seen.value).toEqual([down, state]);
  });

  it('counts a failure if it rejects, and allows no second probe until it answers', async () => {
    const onError = vi.fn();
    const isFailure = vi.fn(() => gate<boolean>().promise).mockRejectedValueOnce('broken');
    const breaker = new CircuitBreaker({ threshold: 1, cooldown: 10, isFailure, onError });
    await expect(call(breaker)).rejects.toBe(down);
    expect([breaker.state, onError.mock.calls]).toEqual(['open', [['broken']]]);
    await advance(10);
    track(call(breaker));
    await flush();
    await expect(call(breaker)).rejects.toThrow('another call is probing');
  });
});

describe('a call counts once', () => {
  it('if it succeeds after its timeout', async () => {
    const { breaker, play } = setUp();
    track(breaker.run(() => sleep(20), { timeout: 10 }));
    await advance(20);
    expect(await play('f')).toBe('open');
  });

  it('if it times out while isFailure is running', async () => {
    const { breaker } = setUp({ isFailure: () => sleep(20).then(() => true) });
    track(breaker.run(throws(down), { timeout: 10 }));
    await advance(20);
    expect(breaker.state).toBe('closed');
  });
});

describe('a retry becomes the probe', () => {
  it('if its backoff ends just as the cooldown does', async () => {
    const { breaker, changes } = setUp({ threshold: 1 });
    track(retry(vi.fn().mockRejectedValueOnce(down), { breaker, backoff: 1000 }));
    await flush();
    await advance(1000);
    expect(changes).toEqual(['open', 'half-open', 'closed']);
  });

  it('if its attempt fails after a cooldown that other calls began', async () => {
    const { breaker, changes, play } = setUp();
    const first = gate();
    track(retry(vi.fn().mockReturnValueOnce(first.promise), { breaker, backoff: 0 }));
    await play('ff');
    await advance(1000);
    first.fail(down);
    await flush();
    expect(changes).toEqual(['open', 'half-open', 'closed']);
  });
});
