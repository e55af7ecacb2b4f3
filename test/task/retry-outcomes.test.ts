// What `retry` asks its callbacks, and what it says when it gives up.
import { CircuitBreaker, RateLimiter, retry, sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  microtasks,
  spendSlice,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

it.each([
  [{ backoff: null }, 'backoff must be milliseconds, an object or a function, got null'],
  [{ backoff: { factor: 0.5 } }, 'backoff.factor must be a number of at least 1, got 0.5'],
  [{ backoff: { jitter: 1.5 } }, 'backoff.jitter must be a number from 0 to 1, got 1.5'],
  [{ breaker: 1 }, 'breaker must be a CircuitBreaker'],
])('says what is wrong with %o', async (options, message) => {
  await expect(retry(() => {}, options as never)).rejects.toThrow(message);
});

it.each([
  [{ initial: 5, factor: 1 }, [5, 5, 5]],
  [{ initial: 0, factor: Number.MAX_VALUE }, [0, 0, 0]],
])('keeps the delay steady under %o, and draws no random number', async (backoff, expected) => {
  const random = vi.spyOn(Math, 'random');
  const delays: number[] = [];
  track(retry(throws('why'), { attempts: 4, backoff, onRetry: ({ delay }) => delays.push(delay) }));
  await advance(15);
  expect([delays, random.mock.calls]).toEqual([expected, []]);
});

it.each([
  ['retryOnError', throws('outcome')],
  ['retryOnResult', () => 'outcome'],
])('does not call %s for the last attempt or for an aborted attempt', async (name, task) => {
  const judge = vi.fn(() => true);
  const controller = new AbortController();
  track(retry(task, { attempts: 2, backoff: 0, [name]: judge }));
  track(retry(() => (controller.abort(), task()), { signal: controller.signal, [name]: judge }));
  await flush();
  expect(judge.mock.calls).toEqual([['outcome', 1]]);
});

it.each([
  ['good', 'closed'],
  ['bad', 'open'],
])('tells the breaker of a %s last result, which leaves it %s', async (result, state) => {
  const breaker = new CircuitBreaker({ threshold: 1 });
  await retry(() => result, { attempts: 1, breaker, retryOnResult: (value) => value === 'bad' });
  expect(breaker.state).toBe(state);
});

it("gives the number of a discarded attempt in that attempt's abort reason", async () => {
  const signals: AbortSignal[] = [];
  await retry(({ signal }) => signals.push(signal), { backoff: 0, retryOnResult: () => true });
  expect(signals.map((signal) => signal.reason?.message)).toEqual([
    'the outcome of attempt 1 was discarded',
    'the outcome of attempt 2 was discarded',
    undefined,
  ]);
});

it.each([
  [0, 'retry timed out after 10 ms'],
  [1, 'retry timed out after 10 ms (held up by "api")'],
])(
  'names its limiter in a timeout only if the limiter delayed the call (permits spent: %d)',
  async (spent, message) => {
    const rateLimiter = new RateLimiter({ name: 'api', limit: 1, interval: 100 });
    if (spent) rateLimiter.tryAcquire();
    const result = track(retry(({ signal }) => sleep(Infinity, { signal }), { rateLimiter, timeout: 10 }));
    await advance(10);
    expect(result.error.message).toBe(message);
  },
);

it.each(['broken', null, new Error('broken')])(
  'gives its timeout the cause %s from an attempt that fails late, even after its signal has aborted too',
  async (cause) => {
    const [attempt, controller] = [gate(), new AbortController()];
    const result = track(retry(() => attempt.promise, { timeout: 10, signal: controller.signal }));
    await advance(10);
    controller.abort('too late');
    attempt.fail(cause);
    await flush();
    expect([result.error.name, result.error.cause]).toEqual(['TimeoutError', cause]);
  },
);

it.each([undefined, { timeout: 10 }])(
  'yields to the event loop once the time slice is used up, under %o',
  async (options) => {
    spendSlice();
    const result = track(retry(() => 'done', options));
    await microtasks(50);
    expect(result.status).toBe('pending');
    await flush();
    expect(result.value).toBe('done');
  },
);
