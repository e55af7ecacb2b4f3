// `retryAfter` lengthens the wait between attempts, and `stopRetrying` ends it.
import { parseRetryAfter, pipeline, RateLimiter, retry, sleep } from 'millrace';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import {
  advance,
  flush,
  listenersOn,
  microtasks,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

type Start = (task: (context: any) => unknown, options: Record<string, any>) => Promise<unknown>;

const inStage =
  (stageOptions: object): Start =>
  async (task, { signal, rateLimiter, ...policy }) => {
    const results = await pipeline([0], { signal })
      .map((_, context) => task(context), { retry: policy, rateLimiter, ...stageOptions })
      .toArray();
    return results[0];
  };

const failure = new Error('failure');
const attemptNumber = ({ attempt }) => attempt;
const refuseAll = { retryOnResult: () => true };

describe.each<[string, Start]>([
  ['retry', retry],
  ['a stage', inStage({})],
  ['a stage with perKey', inStage({ key: () => 'key', perKey: { concurrency: 1 } })],
])('%s', (_, start) => {
  it('waits for retryAfter or the backoff, whichever is longer', async () => {
    const delays: number[] = [];
    const call = track(
      start(attemptNumber, {
        ...refuseAll,
        attempts: 4,
        backoff: { initial: 50, max: 50 },
        retryAfter: ({ result }) => [500, 10, undefined][result - 1],
        onRetry: ({ delay }) => delays.push(delay),
      }),
    );
    await advance(599);
    expect([delays, call.status]).toEqual([[500, 50, 50], 'pending']);
    await advance(1);
    expect(call.value).toBe(4);
  });

  it.each([-1, NaN, '5', null])('refuses %s from retryAfter, and keeps the cause', async (delay) => {
    await expect(start(throws(failure), { retryAfter: () => delay })).rejects.toMatchObject({
      message: expect.stringMatching(/^the result of (retry\.)?retryAfter must be/),
      cause: failure,
    });
  });

  it.each(['retryAfter', 'stopRetrying'])('names a bad %s', async (name) => {
    await expect(async () => start(vi.fn(), { [name]: 5 })).rejects.toThrow(`${name} must be`);
  });

  it('ends a backoff with the last error when stopRetrying aborts', async () => {
    const stop = new AbortController();
    const call = track(start(throws(failure), { stopRetrying: stop.signal }));
    await advance(50);
    stop.abort();
    await flush();
    expect([call.error, vi.getTimerCount()]).toEqual([failure, 0]);
  });

  it.each([
    ['the backoff', 50],
    ['the wait for the rate', 500],
  ])(
    'returns the last result without aborting its signal, when stopRetrying aborts during %s',
    async (_, ms) => {
      const [stop, onDrop] = [new AbortController(), vi.fn()];
      const rateLimiter = new RateLimiter({ limit: 1, interval: 1000 });
      const task = ({ attempt, signal }) => ({ attempt, signal });
      const call = track<any>(start(task, { ...refuseAll, stopRetrying: stop.signal, onDrop, rateLimiter }));
      await advance(ms);
      stop.abort();
      await flush();
      expect([call.value.attempt, call.value.signal.aborted, onDrop.mock.calls]).toEqual([1, false, []]);
      expect(rateLimiter.stats().waiting).toBe(0);
    },
  );

  it('lets a running attempt finish when stopRetrying aborts, and does not call onRetry', async () => {
    const [stop, onRetry] = [new AbortController(), vi.fn()];
    const task = ({ signal }) => sleep(20, { signal }).then(() => 'poor');
    const call = track(start(task, { ...refuseAll, stopRetrying: stop.signal, onRetry }));
    await advance(10);
    stop.abort();
    await advance(10);
    expect([call.value, onRetry.mock.calls]).toEqual(['poor', []]);
  });

  it('makes the first attempt even if stopRetrying has aborted already', async () => {
    expect(await start(attemptNumber, { ...refuseAll, stopRetrying: AbortSignal.abort() })).toBe(1);
  });

  it('drops a refused result just before the next attempt, and leaves no listener', async () => {
    const { signal: stopRetrying } = new AbortController();
    const log: string[] = [];
    const task = ({ attempt, signal }) => {
      signal.addEventListener('abort', () => log.push(`abort ${attempt}`));
      log.push(`start ${attempt}`);
      return attempt;
    };
    const onDrop = (result) => log.push(`drop ${result}`);
    track(start(task, { ...refuseAll, attempts: 2, stopRetrying, onDrop }));
    await advance(99);
    expect(log).toEqual(['start 1']);
    await advance(1);
    expect(log.slice(0, 4)).toEqual(['start 1', 'drop 1', 'abort 1', 'start 2']);
    expect(listenersOn(stopRetrying)).toBe(0);
  });

  it('makes no further attempt if onDrop throws after the backoff', async () => {
    const task = vi.fn(attemptNumber);
    const { signal: stopRetrying } = new AbortController();
    const call = track(start(task, { ...refuseAll, stopRetrying, onDrop: throws(failure) }));
    await advance(1000);
    expect([call.error, task.mock.calls.length]).toEqual([failure, 1]);
  });

  it('drops the last result if the call itself is aborted during the backoff', async () => {
    const [controller, onDrop] = [new AbortController(), vi.fn()];
    const { signal } = controller;
    const call = track(start(attemptNumber, { ...refuseAll, stopRetrying: signal, signal, onDrop }));
    await advance(50);
    controller.abort(failure);
    await flush();
    expect([call.error, onDrop.mock.calls]).toEqual([failure, [[1]]]);
  });
});

it("ends a later attempt's wait for acquire when stopRetrying aborts", async () => {
  const stop = new AbortController();
  const acquire = ({ signal }) => sleep(1000, { signal });
  const call = track(retry(throws(failure), { acquire, stopRetrying: stop.signal }));
  await advance(1500);
  stop.abort();
  await flush();
  expect(call.error).toBe(failure);
});

it("lets the caller's signal reach a result that was returned because of stopRetrying", async () => {
  const [stop, caller] = [new AbortController(), new AbortController()];
  const call = retry(({ signal }) => signal, {
    ...refuseAll,
    stopRetrying: stop.signal,
    signal: caller.signal,
  });
  await advance(50);
  stop.abort();
  const signal = await call;
  caller.abort(failure);
  expect(signal.reason).toBe(failure);
});

it.each(['stopRetrying', 'signal'])(
  'accounts for every result and permit, whenever %s aborts',
  async (option) => {
    for (const delay of range(120)) {
      const controller = new AbortController();
      const made: number[] = [];
      const accounted: number[] = [];
      let held = 0;
      const acquire = () => {
        held++;
        return { [Symbol.dispose]: () => held-- };
      };
      const call = retry(({ attempt }) => made.push(attempt), {
        ...refuseAll,
        backoff: 0,
        acquire,
        onDrop: (result) => accounted.push(result),
        stopRetrying: new AbortController().signal,
        [option]: controller.signal,
      }).then(
        (result) => accounted.push(result),
        (error) => expect([option, error]).toEqual(['signal', failure]),
      );
      await microtasks(delay);
      controller.abort(failure);
      await call;
      expect([accounted, held]).toEqual([made, 0]);
    }
  },
);

describe('parseRetryAfter', () => {
  it.each([
    ['0', 0],
    [' 120 ', 120_000],
    ['1.5', 1500],
    ['Sun, 06 Nov 1994 08:49:37 GMT', 7000],
    ['Sunday, 06-Nov-94 08:49:37 GMT', 7000],
    ['Sun Nov  6 08:49:37 1994', 7000],
    ['Sat, 05 Nov 1994 08:49:37 GMT', 0],
  ])('reads %j, in any time zone', (header, ms) => {
    vi.stubEnv('TZ', 'Asia/Tokyo');
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.setSystemTime(Date.UTC(1994, 10, 6, 8, 49, 30));
    expect(parseRetryAfter(header)).toBe(ms);
  });

  it.each([null, undefined, '', '-5', 'soon 1', '5, 10', '1e3', 'Sun, 99 Nov 1994 08:49:37 GMT'])(
    'gives undefined for %j',
    (header) => expect(parseRetryAfter(header)).toBeUndefined(),
  );

  it('refuses a header that is not a string', () => {
    expect(() => parseRetryAfter(5 as never)).toThrow(/^header must be a string/);
  });
});
