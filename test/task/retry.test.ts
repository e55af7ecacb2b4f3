import { pipeline, RateLimiter, retry, sleep, StoppedError, TimeoutError } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, manual, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

async function startsOf(options) {
  const origin = performance.now();
  const starts: number[] = [];
  const result = track(
    retry(({ attempt }) => (starts.push(performance.now() - origin), Promise.reject(attempt)), options),
  );
  await advance(1_000_000);
  expect(result.error).toBe(starts.length);
  return starts;
}

it.each([
  [undefined, [0, 100, 300]],
  [{ attempts: 1 }, [0]],
  [{ backoff: 0 }, [0, 0, 0]],
  [{ backoff: 7 }, [0, 7, 14]],
  [{ attempts: 5, backoff: { initial: 10, factor: 3, max: 50 } }, [0, 10, 40, 90, 140]],
  [{ backoff: { initial: 20_000 } }, [0, 20_000, 50_000]],
  [{ backoff: { initial: 60_000 } }, [0, 60_000, 120_000]],
  [{ backoff: { jitter: 0.5 } }, [0, 75, 225]],
  [{ backoff: { jitter: true } }, [0, 50, 150]],
  [{ backoff: (attempt, { error }) => attempt * 10 + error }, [0, 11, 33]],
  [{ retryOnError: async (error, attempt) => error + attempt < 4 }, [0, 100]],
])('retries at the expected times and rejects with the last error, under %o', async (options, expected) => {
  vi.spyOn(Math, 'random').mockReturnValue(0.5);
  expect(await startsOf(options)).toEqual(expected);
});

it('counts every attempt against a rate limit', async () => {
  const rateLimiter = new RateLimiter({ limit: 2, interval: 100 });
  expect(await startsOf({ attempts: 5, backoff: 0, rateLimiter })).toEqual([0, 0, 100, 100, 200]);
  rateLimiter[Symbol.dispose]();
  await expect(retry(() => 1, { rateLimiter })).rejects.toBeInstanceOf(StoppedError);
});

it("holds a limiter that counts from the finish until the attempt's end", async () => {
  const rateLimiter = new RateLimiter({ limit: 1, interval: 100, countFrom: 'finish' });
  const result = track(retry(() => sleep(50).then(throws('why')), { attempts: 2, backoff: 0, rateLimiter }));
  await advance(199);
  expect(result.status).toBe('pending');
  await advance(1);
  expect(result.error).toBe('why');
});

it('retries on a result, and returns the last result', async () => {
  const onRetry = vi.fn();
  const task = vi.fn().mockRejectedValueOnce(undefined).mockReturnValueOnce(500).mockReturnValue(503);
  expect(await retry(task, { backoff: 0, retryOnResult: (status) => Number(status) >= 500, onRetry })).toBe(
    503,
  );
  expect(onRetry.mock.calls).toStrictEqual([
    [{ attempt: 1, delay: 0, error: undefined }],
    [{ attempt: 2, delay: 0, result: 500 }],
  ]);
  expect(await retry(({ attempt }) => attempt)).toBe(1);
});

it.each(['backoff', 'limiter'])(
  'rejects at once when aborted in the %s, with no further attempt',
  async (where) => {
    const { fn, calls } = manual();
    const controller = new AbortController();
    const rateLimiter = new RateLimiter({ limit: 1, interval: 1000 });
    const onRetry = vi.fn();
    const result = track(
      retry((context) => fn(0, context), {
        signal: controller.signal,
        backoff: where === 'backoff' ? 1000 : 0,
        rateLimiter,
        onRetry,
      }),
    );
    await flush();
    calls[0]!.fail('first');
    await flush();
    controller.abort('why');
    await flush();
    expect([result.error, vi.getTimerCount()]).toEqual(['why', 0]);
    await advance(5000);
    expect([calls.length, onRetry.mock.calls.length]).toEqual([1, 1]);
  },
);

it('aborts and awaits an attempt that times out', async () => {
  const { fn, calls } = manual();
  const result = track(retry((context) => fn(0, context), { attempts: 2, attemptTimeout: 50, backoff: 0 }));
  await advance(500);
  expect([calls.length, calls[0]!.signal.reason]).toEqual([
    1,
    new TimeoutError('attempt 1 timed out after 50 ms'),
  ]);
  calls[0]!.open('too late');
  await advance(49);
  expect(calls[1]!.signal.aborted).toBe(false);
  await advance(1);
  calls[1]!.fail('aborted');
  await flush();
  expect(result.error).toEqual(new TimeoutError('attempt 2 timed out after 50 ms'));
});

it.each(['retryOnError', 'onRetry', 'backoff'])('rejects with the error that %s throws', async (name) => {
  const task = vi.fn(throws('first'));
  await expect(retry(task, { [name]: throws('callback') })).rejects.toBe('callback');
  expect(task).toHaveBeenCalledOnce();
});

it('refuses bad options by name', async () => {
  const task = vi.fn(throws('why'));
  for (const name of [
    'attempts',
    'backoff',
    'retryOnError',
    'retryOnResult',
    'attemptTimeout',
    'rateLimiter',
    'onRetry',
  ]) {
    for (const bad of [-1, 'x'])
      await expect(retry(task, { [name]: bad })).rejects.toThrow(new RegExp(`^${name} must be`));
  }
  for (const name of ['initial', 'factor', 'max', 'jitter']) {
    await expect(retry(task, { backoff: { [name]: -1 } })).rejects.toThrow(
      new RegExp(`^backoff.${name} must be`),
    );
  }
  await expect(retry(Promise.resolve() as never)).rejects.toThrow('task must be a function, got a promise');
  expect(task).not.toHaveBeenCalled();
  await expect(retry(task, { backoff: () => NaN })).rejects.toThrow(/^the result of backoff must be/);
});

it('does not call onRetry if the call is aborted during retryOnError', async () => {
  const controller = new AbortController();
  const onRetry = vi.fn();
  const retryOnError = async () => (controller.abort('stop'), true);
  await expect(retry(throws('why'), { signal: controller.signal, retryOnError, onRetry })).rejects.toBe(
    'stop',
  );
  await flush();
  expect(onRetry).not.toHaveBeenCalled();
});

it.each(['open', 'fail'])('awaits an attempt that is running when it is aborted (%s)', async (end) => {
  const { fn, calls } = manual();
  const controller = new AbortController();
  const result = track(retry((context) => fn(0, context), { signal: controller.signal, backoff: 0 }));
  controller.abort('why');
  await flush();
  expect([result.status, calls[0]!.signal.reason]).toEqual(['pending', 'why']);
  calls[0]![end]('late');
  await flush();
  expect([result.error, calls.length]).toEqual(['why', 1]);
});

it("spends no rate on an attempt that is aborted between the limiter's grant and its start", async () => {
  const rateLimiter = new RateLimiter({ limit: 1, interval: 100 });
  const controller = new AbortController();
  const task = vi.fn();
  const result = retry(task, { rateLimiter, signal: controller.signal });
  controller.abort('stop');
  await expect(result).rejects.toBe('stop');
  expect([task.mock.calls, rateLimiter.tryAcquire()]).toEqual([[], true]);
});

it('aborts each discarded attempt after the callbacks have run, and does not abort the last attempt', async () => {
  const contexts: { signal: AbortSignal }[] = [];
  const seen: boolean[] = [];
  const look = () => (seen.push(contexts.at(-1)!.signal.aborted), 0);
  await retry((context) => (contexts.push(context) === 1 ? Promise.reject(new Error('why')) : 503), {
    retryOnResult: () => true,
    backoff: look,
    onRetry: () => flush().then(look),
  });
  expect([seen, contexts.map(({ signal }) => signal.aborted)]).toEqual([
    Array(4).fill(false),
    [true, true, false],
  ]);
});

it('aborts an attempt whose result is lost to a callback that throws, even if its signal is read later', async () => {
  let kept!: { signal: AbortSignal };
  const result = retry((context) => (kept = context), { retryOnResult: () => Promise.reject('why') });
  await expect(result).rejects.toBe('why');
  expect(kept.signal.reason).toHaveProperty('name', 'AbortError');
});

it.each([
  ['retry', (task, policy) => retry(task, { ...policy, timeout: 50 })],
  [
    'a stage',
    (task, policy) => pipeline([0]).forEach((_, context) => task(context), { retry: policy, timeout: 50 }),
  ],
])('the TimeoutError of %s has the last real error as its cause', async (_, start) => {
  const task = ({ attempt, signal }) => (attempt < 3 ? Promise.reject(attempt) : sleep(Infinity, { signal }));
  const result = track(start(task, { attempts: 9, backoff: 10 }));
  await advance(50);
  expect(result.error).toMatchObject({ name: 'TimeoutError', cause: 2 });
});

it.each([NaN, -5])('keeps the cause when backoff gives %d', async (delay) => {
  const error = await retry(() => Promise.reject('why'), { backoff: () => delay }).catch((thrown) => thrown);
  expect(error).toMatchObject({ name: 'RangeError', cause: 'why' });
});

it('does not use an error that wraps the TimeoutError as the cause of that TimeoutError', async () => {
  const load = async ({ attempt, signal }) => {
    if (attempt === 1) throw 'refused';
    await sleep(1000, { signal }).catch((cause) => {
      throw new Error('cannot load', { cause: new Error('cannot read', { cause }) });
    });
  };
  const result = track(retry(load, { backoff: 0, timeout: 10 }));
  await advance(10);
  expect(result.error).toBeInstanceOf(TimeoutError);
  expect(result.error.cause).toBe('refused');
});
