import { PauseTokenSource, pipeline, RateLimiter, sleep, TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, manual, range, throws, track, useFakeTime } from '../support/async.js';
import { drops } from '../support/sources.js';

useFakeTime();

describe('retry, rateLimiter and timeout on a stage', () => {
  it('counts every attempt against the limit', async () => {
    const origin = performance.now();
    const starts: number[] = [];
    const flaky = (n: number) => (starts.push(performance.now() - origin) % 2 ? Promise.reject('flaky') : n);
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
    const result = track(
      pipeline(range(2))
        .map(flaky, { retry: { backoff: 0 }, rateLimiter })
        .toArray(),
    );
    await advance(300);
    expect([result.value, starts]).toEqual([range(2), [0, 100, 200, 300]]);
  });

  it('aborts a call that times out, and keeps its slot until it returns', async () => {
    const { fn, calls } = manual();
    const onError = vi.fn();
    track(pipeline(range(2)).forEach(fn, { timeout: 50, onError, name: 'save' }));
    await advance(500);
    expect([calls.length, calls[0]!.signal.aborted]).toEqual([1, true]);
    calls[0]!.open();
    await flush();
    expect([calls.length, onError.mock.calls]).toEqual([
      2,
      [[new TimeoutError('the stage "save" timed out after 50 ms'), 0]],
    ]);
  });

  it('drops the items that are waiting for the limiter or in a backoff when the run stops', async () => {
    const { dropped, onDrop } = drops();
    const rateLimiter = new RateLimiter({ limit: 2, interval: 1000 });
    const work = (n: number, { signal }) => (n === 0 ? Promise.reject('flaky') : sleep(Infinity, { signal }));
    const result = track(
      pipeline(range(3), { timeout: 50, onDrop }).forEach(work, { concurrency: 3, rateLimiter, retry: {} }),
    );
    await advance(50);
    expect([result.error.name, vi.getTimerCount()]).toEqual(['TimeoutError', 0]);
    expect(new Set(dropped.map(([item]) => item))).toEqual(new Set([0, 2]));
  });

  it('confirms a pause while items wait for the limiter, and keeps to the rate afterwards', async () => {
    const source = new PauseTokenSource();
    const work = vi.fn();
    const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
    track(pipeline(range(9), { pause: source.token }).forEach(work, { concurrency: 9, rateLimiter }));
    await flush();
    await source.pause({ timeout: 0 });
    await advance(5000);
    expect(work).toHaveBeenCalledTimes(1);
    source.resume();
    await advance(99);
    expect(work).toHaveBeenCalledTimes(2);
  });
});

it('can be aborted while an item waits out a pause between attempts', async () => {
  const source = new PauseTokenSource();
  const result = track(
    pipeline([1], { pause: source.token, timeout: 50 }).forEach(() => Promise.reject('flaky'), {
      retry: { backoff: 10 },
    }),
  );
  await flush();
  await source.pause();
  await advance(50);
  expect([result.error.name, source.stats().waiting]).toEqual(['TimeoutError', 0]);
});

it.each(['retryOnError', 'retryOnResult', 'onRetry'])(
  'delays a pause until %s has returned',
  async (name) => {
    const source = new PauseTokenSource();
    const callback = gate<boolean>();
    const work = vi.fn(() => (name === 'retryOnResult' ? 'poor' : Promise.reject('flaky')));
    track(
      pipeline([1], { pause: source.token }).forEach(work, {
        retry: { attempts: 2, backoff: 0, [name]: () => callback.promise },
      }),
    );
    await flush();
    const pausing = track(source.pause());
    await flush();
    expect(pausing.status).toBe('pending');
    callback.open(true);
    await flush();
    expect([pausing.status, work.mock.calls.length]).toEqual(['resolved', 1]);
    source.resume();
    await flush();
    expect(work).toHaveBeenCalledTimes(2);
  },
);

it('lets a pause be confirmed after a retry callback has thrown', async () => {
  const source = new PauseTokenSource();
  const retry = { onRetry: throws('broken') };
  const result = track(pipeline([1], { pause: source.token }).forEach(throws('flaky'), { retry }));
  await flush();
  expect(result.error).toBe('broken');
  await source.pause({ timeout: 0 });
});

it('drops an item whose rate function aborts the run, and does not start it', async () => {
  const controller = new AbortController();
  const [call, onDrop] = [vi.fn(), vi.fn()];
  const run = pipeline([1], { signal: controller.signal, onDrop }).forEach(call, {
    rateLimiter: () => (controller.abort('why'), undefined),
  });
  await expect(run).rejects.toBe('why');
  expect([call.mock.calls.length, onDrop.mock.calls.map(([item]) => item)]).toEqual([0, [1]]);
});
