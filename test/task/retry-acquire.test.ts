// `acquire` puts a limit of the user's own around each attempt.
import {
  CircuitBreaker,
  CircuitOpenError,
  RateLimiter,
  retry,
  Semaphore,
  sleep,
  TimeoutError,
} from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, gate, throws, track, unhandledDuring, useFakeTime } from '../support/async.js';

useFakeTime();

const failure = new Error('failure');
const failsToDispose = () => ({ [Symbol.asyncDispose]: () => Promise.reject(failure) });

it('calls acquire before each attempt, and disposes the result before the callbacks and the backoff', async () => {
  const log: string[] = [];
  const task = ({ attempt }) => log.push('task') && attempt;
  const call = track(
    retry(task, {
      acquire({ attempt }) {
        log.push(`acquire ${attempt}`);
        return { [Symbol.asyncDispose]: () => sleep(5).then(() => log.push('disposed')) };
      },
      retryOnResult: (result) => result === 1,
      onRetry: () => log.push('onRetry'),
    }),
  );
  await advance(109);
  expect(call.status).toBe('pending');
  await advance(1);
  expect(log).toEqual(['acquire 1', 'task', 'disposed', 'onRetry', 'acquire 2', 'task', 'disposed']);
  expect(call.value).toBe(2);
});

it.each([undefined, null, 3, {}])('ignores %s, which is not disposable', async (value) => {
  expect(await retry(() => 'done', { acquire: () => value })).toBe('done');
});

it('holds the limit until a task that ignores its timeout has really returned', async () => {
  const slots = new Semaphore(1);
  const call = track(
    retry(() => sleep(50), { acquire: () => slots.acquire(), attemptTimeout: 10, attempts: 1 }),
  );
  await advance(49);
  expect(slots.available).toBe(0);
  await advance(1);
  expect([slots.available, call.error]).toEqual([1, expect.any(TimeoutError)]);
});

it('spends neither the rate nor attemptTimeout while acquire waits', async () => {
  const rateLimiter = new RateLimiter({ limit: 1, interval: 1000 });
  const call = track(retry(() => 'done', { acquire: () => sleep(50), attemptTimeout: 10, rateLimiter }));
  await advance(49);
  expect(rateLimiter.stats().available).toBe(1);
  await advance(1);
  expect(call.value).toBe('done');
});

it('fails the attempt when acquire throws, and does not count that in the breaker', async () => {
  const [task, isFailure, retryOnError] = [vi.fn(), vi.fn(), vi.fn(() => true)];
  const breaker = new CircuitBreaker({ threshold: 1, isFailure });
  await expect(retry(task, { acquire: throws(failure), breaker, backoff: 0, retryOnError })).rejects.toBe(
    failure,
  );
  expect(retryOnError.mock.calls).toEqual([1, 2].map((attempt) => [failure, attempt]));
  expect([task.mock.calls, isFailure.mock.calls, breaker.state]).toEqual([[], [], 'closed']);
});

it("does not count a timeout during acquire in the breaker, or use up the breaker's probe", async () => {
  const breaker = new CircuitBreaker({ threshold: 1, cooldown: 10 });
  track(breaker.run(throws(failure)));
  await advance(10);
  const call = track(
    retry(vi.fn(), { acquire: ({ signal }) => sleep(100, { signal }), breaker, timeout: 20 }),
  );
  await advance(20);
  expect([call.error, breaker.state]).toEqual([expect.any(TimeoutError), 'half-open']);
  expect(await breaker.run(() => 'probe')).toBe('probe');
});

it('skips acquire while the breaker is open, and disposes the result if the breaker opens during the wait', async () => {
  const breaker = new CircuitBreaker({ threshold: 1 });
  const slots = new Semaphore(1);
  const acquire = vi.fn(() => sleep(10).then(() => slots.acquire()));
  const waiting = track(retry(vi.fn(), { acquire, breaker }));
  track(breaker.run(throws(failure)));
  await advance(10);
  expect([waiting.error, slots.available]).toEqual([expect.any(CircuitOpenError), 1]);
  await expect(retry(vi.fn(), { acquire, breaker })).rejects.toThrow(CircuitOpenError);
  expect(acquire).toHaveBeenCalledTimes(1);
});

it.each(['acquire', 'the rate'])(
  'disposes, and runs no task, after an abort in the wait for %s',
  async (wait) => {
    const [task, dispose, granted, controller] = [
      vi.fn(),
      vi.fn(),
      gate<Disposable>(),
      new AbortController(),
    ];
    const rateLimiter = new RateLimiter({ limit: 1, interval: 1000 });
    rateLimiter.tryAcquire();
    const call = track(
      retry(task, { acquire: () => granted.promise, rateLimiter, signal: controller.signal }),
    );
    if (wait === 'the rate') granted.open({ [Symbol.dispose]: dispose });
    await flush();
    controller.abort(failure);
    granted.open({ [Symbol.dispose]: dispose });
    await flush();
    expect([call.error, task.mock.calls.length, dispose.mock.calls.length]).toEqual([failure, 0, 1]);
  },
);

it('fails with the error of a disposal, drops the result, and does not repeat the task', async () => {
  const [task, onDrop] = [vi.fn(() => 'done'), vi.fn()];
  await expect(retry(task, { acquire: failsToDispose, onDrop })).rejects.toBe(failure);
  expect([task.mock.calls.length, onDrop.mock.calls]).toEqual([1, [['done']]]);
});

it('reports the error of a disposal if the call has been aborted', async () => {
  const controller = new AbortController();
  const call = () =>
    retry(() => controller.abort('why'), { acquire: failsToDispose, signal: controller.signal });
  expect(await unhandledDuring(() => expect(call()).rejects.toBe('why'))).toEqual([failure]);
});

it('refuses an acquire that is not a function', async () => {
  await expect(retry(vi.fn(), { acquire: {} as never })).rejects.toThrow(/^acquire must be a function/);
});

it('announces no retry after an attempt whose limit could not be given back', async () => {
  const onRetry = vi.fn();
  await expect(retry(throws(new Error('attempt')), { acquire: failsToDispose, onRetry })).rejects.toBe(
    failure,
  );
  expect(onRetry).not.toHaveBeenCalled();
});

it('reports a failure to give the limit back when the call is aborted while it waits for its rate', async () => {
  const rateLimiter = new RateLimiter({ limit: 1, interval: 1000 });
  await rateLimiter.acquire();
  const unhandled = await unhandledDuring(async () => {
    const result = track(retry(() => {}, { acquire: failsToDispose, rateLimiter, timeout: 10 }));
    await advance(10);
    expect(result.error).toBeInstanceOf(TimeoutError);
  });
  expect(unhandled).toEqual([failure]);
});
