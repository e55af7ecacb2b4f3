// `onDrop` gets every result that a retry does not return, exactly once.
import { CircuitBreaker, PauseTokenSource, pipeline, RateLimiter, retry, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  microtasks,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

type Start = (task: (context: any) => unknown, options: Record<string, any>) => Promise<unknown>;

const inStage: Start = async (task, { signal, timeout, rateLimiter, onError, ...policy }) => {
  const results = await pipeline([0], { signal, onError })
    .map((_, context) => task(context), { retry: policy, timeout, rateLimiter })
    .toArray();
  return results[0];
};

const attemptNumber = ({ attempt }) => attempt;
/** Ignores its signal, and returns its attempt's number after 20 ms. */
const slow = ({ attempt }) => sleep(20).then(() => attempt);
const refuseAll = { backoff: 0, retryOnResult: () => true };

describe.each<[string, Start]>([
  ['retry', retry],
  ["a stage's retry", inStage],
])('onDrop of %s', (_, start) => {
  /** Runs a call to its end. Returns its result or the name of its error, and what was dropped. */
  async function play(task, options) {
    const dropped: unknown[] = [];
    const call = track(start(task, { onDrop: (result) => dropped.push(result), ...options }));
    await advance(1000);
    return [call.status === 'resolved' ? call.value : (call.error.name ?? call.error), dropped];
  }

  it('gets neither a result that is returned nor an error', async () => {
    const task = vi.fn().mockRejectedValueOnce('flaky').mockReturnValue('good');
    expect(await play(task, {})).toEqual(['good', []]);
  });

  it('gets each refused result but the last, which is returned', async () => {
    expect(await play(attemptNumber, refuseAll)).toEqual([3, [1, 2]]);
  });

  it('gets a result that is undefined', async () => {
    expect(await play(() => {}, { ...refuseAll, attempts: 2 })).toStrictEqual([undefined, [undefined]]);
  });

  it('gets each result that came after attemptTimeout, including the last', async () => {
    expect(await play(slow, { attemptTimeout: 10 })).toEqual(['TimeoutError', [1, 2, 3]]);
  });

  it.each([{ timeout: 10 }, { attemptTimeout: 5, timeout: 10 }])(
    'gets a result that came after %o',
    async (limits) => {
      expect(await play(slow, limits)).toEqual(['TimeoutError', [1]]);
    },
  );

  it('gets a result that came after an abort', async () => {
    const controller = new AbortController();
    setTimeout(() => controller.abort('stop'), 10);
    expect(await play(slow, { signal: controller.signal })).toEqual(['stop', [1]]);
  });

  it.each([true, false])('gets a result if time runs out before retryOnResult answers %s', async (answer) => {
    const retryOnResult = () => sleep(20).then(() => answer);
    expect(await play(attemptNumber, { retryOnResult, timeout: 10 })).toEqual(['TimeoutError', [1]]);
  });

  it('gets a refused result only once if time runs out in the backoff', async () => {
    expect(await play(attemptNumber, { ...refuseAll, backoff: 20, timeout: 10 })).toEqual([
      'TimeoutError',
      [1],
    ]);
  });

  it.each(['retryOnResult', 'backoff', 'onRetry'])(
    'gets a result that is lost because %s threw',
    async (name) => {
      expect(await play(attemptNumber, { ...refuseAll, [name]: throws('broken') })).toEqual(['broken', [1]]);
    },
  );

  it('gets a result that is lost because the breaker ended the call', async () => {
    const breaker = new CircuitBreaker({ threshold: 2 });
    expect(await play(attemptNumber, { ...refuseAll, breaker })).toEqual(['CircuitOpenError', [1, 2]]);
  });

  it("is awaited after onRetry, and before the attempt's signal aborts and the next attempt starts", async () => {
    const events: string[] = [];
    const task = ({ attempt, signal }) => {
      events.push(`attempt ${attempt}`);
      if (attempt === 1) signal.addEventListener('abort', () => events.push('abort'));
    };
    const onRetry = () => events.push('onRetry');
    const onDrop = () => sleep(10).then(() => events.push('onDrop'));
    await play(task, { ...refuseAll, attempts: 2, onRetry, onDrop });
    expect(events).toEqual(['attempt 1', 'onRetry', 'onDrop', 'abort', 'attempt 2']);
  });

  it('may use a limiter that counts from the finish of the attempt', async () => {
    const rateLimiter = new RateLimiter({ limit: 1, interval: 10, countFrom: 'finish' });
    const onDrop = () => rateLimiter.acquire();
    expect(await play(attemptNumber, { ...refuseAll, rateLimiter, onDrop })).toEqual([3, []]);
  });

  it('rejects the call with the error that onDrop throws', async () => {
    const [task, onDrop] = [vi.fn(), vi.fn(throws('cannot close'))];
    const [error] = await play(task, { ...refuseAll, onDrop });
    expect([error, task.mock.calls.length, onDrop.mock.calls.length]).toEqual(['cannot close', 1, 1]);
  });

  it.each([
    ['TimeoutError', { timeout: 10 }],
    ['TimeoutError', { attempts: 1, attemptTimeout: 10 }],
    ['broken', { retryOnResult: throws('broken') }],
  ])('does not replace the error %s under %o, and is reported if it throws', async (expected, options) => {
    let error: unknown;
    const unhandled = await unhandledDuring(async () => {
      [error] = await play(slow, { ...options, onDrop: throws('cannot close') });
    });
    expect([error, unhandled]).toEqual([expected, ['cannot close']]);
  });

  it("may throw the reason of the attempt's abort, as the body of an aborted response does", async () => {
    const task = ({ attempt, signal }) => (attempt === 1 ? sleep(20).then(() => signal) : 'good');
    const onDrop = (signal: AbortSignal) => signal.throwIfAborted();
    expect(await play(task, { attemptTimeout: 10, onDrop })).toEqual(['good', []]);
  });

  it('must be a function', async () => {
    await expect(start(attemptNumber, { onDrop: 1 })).rejects.toThrow('onDrop must be a function, got 1');
  });
});

it.each(range(12))('returns or drops a result whose abort comes %d microtasks after it', async (count) => {
  const [controller, onDrop] = [new AbortController(), vi.fn()];
  const call = track(retry(() => 'result', { signal: controller.signal, onDrop }));
  await microtasks(count);
  controller.abort();
  await flush();
  expect(onDrop.mock.calls).toEqual(call.status === 'resolved' ? [] : [['result']]);
});

describe('in a pipeline', () => {
  it.each([
    ["the retry's onDrop alone, if that is given", true, [['retry', 1]]],
    ["the pipeline's onDrop otherwise", false, [['pipeline', 1]]],
  ])('a result that comes after the run has stopped goes to %s', async (_, hasOwn, expected) => {
    const dropped: unknown[] = [];
    const into = (handler: string) => (result: unknown) => void dropped.push([handler, result]);
    const run = pipeline([0], { timeout: 10, onDrop: into('pipeline') })
      .map((_, context) => slow(context as never), { retry: { onDrop: hasOwn ? into('retry') : undefined } })
      .toArray();
    track(run);
    await advance(20);
    expect(dropped).toEqual(expected);
  });

  it("an error of onDrop that the call cannot throw goes to the pipeline's onError", async () => {
    const onError = vi.fn();
    const call = track(inStage(slow, { timeout: 10, onDrop: throws('cannot close'), onError }));
    await advance(20);
    expect([call.error.name, onError.mock.calls]).toEqual(['TimeoutError', [['cannot close']]]);
  });

  it('a pause waits for onDrop', async () => {
    const [source, closing] = [new PauseTokenSource(), gate()];
    const policy = { ...refuseAll, onDrop: () => closing.promise };
    track(pipeline([0], { pause: source.token }).forEach(() => {}, { retry: policy }));
    await flush();
    const pausing = track(source.pause());
    await flush();
    expect(pausing.status).toBe('pending');
    closing.open();
    await flush();
    expect(pausing.status).toBe('resolved');
  });
});
