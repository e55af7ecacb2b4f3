// A breaker counts a timeout when it passes, even if the function never returns.
import { CircuitBreaker, pipeline, RateLimiter, retry, sleep, TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

const hang = () => new Promise<never>(() => {});

function abortedAfter10(reason: unknown): AbortSignal {
  const controller = new AbortController();
  setTimeout(() => controller.abort(reason), 10);
  return controller.signal;
}

const timingOut = () => abortedAfter10(new DOMException('too slow', 'TimeoutError'));

/** Each row calls `task` through `breaker`, with a time limit of 10 ms. */
const rows: Record<string, (breaker: CircuitBreaker, task: () => unknown) => Promise<unknown>> = {
  'the timeout of run': (breaker, task) => breaker.run(task, { timeout: 10 }),
  'the runTimeout of run': (breaker, task) => breaker.run(task, { runTimeout: 10 }),
  'the signal of run': (breaker, task) => breaker.run(task, { signal: timingOut() }),
  'the attemptTimeout of retry': (breaker, task) => retry(task, { breaker, attempts: 1, attemptTimeout: 10 }),
  'the timeout of retry': (breaker, task) => retry(task, { breaker, timeout: 10 }),
  'the signal of retry': (breaker, task) => retry(task, { breaker, signal: timingOut() }),
  "a stage's attemptTimeout": (breaker, task) =>
    pipeline([0]).forEach(task, { retry: { breaker, attempts: 1, attemptTimeout: 10 } }),
  "a stage's timeout": (breaker, task) => pipeline([0]).forEach(task, { retry: { breaker }, timeout: 10 }),
  "a pipeline's timeout": (breaker, task) =>
    pipeline([0], { timeout: 10 }).forEach(task, { retry: { breaker } }),
  "a stage's timeout on a generator": (breaker, task) =>
    pipeline([0])
      .flatMap(
        async function* () {
          yield await task();
        },
        { retry: { breaker }, timeout: 10 },
      )
      .toArray(),
};

describe.each(Object.entries(rows))('%s', (limit, call) => {
  it('counts as a failure when the time runs out, whatever isFailure says', async () => {
    const breaker = new CircuitBreaker({ threshold: 1, isFailure: () => false });
    track(call(breaker, hang));
    await advance(9);
    expect(breaker.state).toBe('closed');
    await advance(1);
    expect(breaker.state).toBe('open');
  });

  it.each(['open', 'fail'] as const)('counts only once if the function ends later (%s)', async (end) => {
    const [breaker, work] = [new CircuitBreaker({ threshold: 2 }), gate<unknown>()];
    track(call(breaker, () => work.promise));
    await advance(10);
    work[end]('late');
    await flush();
    expect(breaker.state).toBe('closed');
    await breaker.run(throws('down')).catch(() => {});
    expect(breaker.state).toBe('open');
  });

  it('reopens the breaker if the probe hangs, so that a later call can probe', async () => {
    const breaker = new CircuitBreaker({ threshold: 1, cooldown: 100 });
    await breaker.run(throws('down')).catch(() => {});
    await advance(100);
    track(call(breaker, hang));
    await advance(10);
    expect(breaker.state).toBe('open');
    await advance(100);
    expect([await breaker.run(() => 'up'), breaker.state]).toEqual(['up', 'closed']);
  });

  // An `attemptTimeout` ends with the task, so it does not cover the callbacks.
  if (limit.includes('attemptTimeout')) return;
  it('counts as a failure if isFailure hangs', async () => {
    const breaker = new CircuitBreaker({ threshold: 1, isFailure: hang });
    track(call(breaker, throws('down')));
    await advance(10);
    expect(breaker.state).toBe('open');
  });
});

it('counts a timeout while retryOnResult is still reading the result', async () => {
  const breaker = new CircuitBreaker({ threshold: 1 });
  track(retry(() => 'headers', { breaker, retryOnResult: hang, timeout: 10 }));
  await advance(10);
  expect(breaker.state).toBe('open');
});

describe('a breaker does not count', () => {
  it('an attempt that is aborted for another reason, and then passes its attemptTimeout', async () => {
    const breaker = new CircuitBreaker({ threshold: 1 });
    track(retry(() => sleep(30), { breaker, signal: abortedAfter10('stop'), attemptTimeout: 20 }));
    await advance(30);
    expect(breaker.state).toBe('closed');
  });

  it('a timeout during a backoff', async () => {
    const breaker = new CircuitBreaker({ threshold: 2 });
    const call = track(retry(throws('down'), { breaker, backoff: 20, timeout: 10 }));
    await advance(10);
    expect([call.error.name, breaker.state]).toEqual(['TimeoutError', 'closed']);
  });

  it('a timeout during a wait for the rate', async () => {
    const breaker = new CircuitBreaker({ threshold: 1 });
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
    rateLimiter.tryAcquire();
    const call = track(retry(hang, { breaker, rateLimiter, timeout: 10 }));
    await advance(10);
    expect([call.error.name, breaker.state]).toEqual(['TimeoutError', 'closed']);
  });

  it('a probe that times out before its task starts', async () => {
    const [controller, task] = [new AbortController(), vi.fn()];
    const onChange = (state: string) => state === 'half-open' && controller.abort(new TimeoutError('late'));
    const breaker = new CircuitBreaker({ threshold: 1, cooldown: 100, onChange });
    await breaker.run(throws('down')).catch(() => {});
    await advance(100);
    await expect(breaker.run(task, { signal: controller.signal })).rejects.toThrow('late');
    expect([task.mock.calls, breaker.state, await breaker.run(() => 'up')]).toEqual([[], 'half-open', 'up']);
  });
});

it('gives a caller the error of its task, even if onChange then aborts that caller', async () => {
  const controller = new AbortController();
  const breaker = new CircuitBreaker({ threshold: 1, onChange: () => controller.abort('opened') });
  await expect(breaker.run(throws('down'), { signal: controller.signal })).rejects.toBe('down');
});
