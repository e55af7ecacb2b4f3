import { CircuitBreaker, KeyedLimiter, pipeline, RateLimiter, retry } from 'millrace';
import { expect, it } from 'vitest';

const rate = { limit: 2, interval: 1000 };
const task = () => {};
const stage = (options: object) => pipeline([1]).forEach(task, options);
const breaker = (options: object) => new CircuitBreaker(options);
const keyed = (options: object) => new KeyedLimiter(options);
const limiter = () => new RateLimiter(rate);
/** Looks like an instance that another copy of the package has made. */
const foreign = (kind: string) => ({ [Symbol.toStringTag]: kind }) as never;

const COUNT = 'must be an integer of at least 1';
const PERIOD = 'must be a number of milliseconds above 0';
const RATE = 'must be a RateLimiter, { limiter, weight } or an array of those';
const OTHER_COPY =
  'from another copy of millrace: make it with the copy that takes it, or load only one copy. ' +
  "In Next.js, add 'millrace' to serverExternalPackages. Elsewhere, look for a second copy with `npm ls millrace`";

it.each<[string, () => unknown]>([
  ['isFailure must be a function, got 1', () => breaker({ isFailure: 1 })],
  ['onChange must be a function, got 1', () => breaker({ onChange: 1 })],
  ['onError must be a function, got 1', () => breaker({ onError: 1 })],
  [
    'threshold must be a number of failures or { ratio, within, minimum }, got null',
    () => breaker({ threshold: null }),
  ],
  ['task must be a function, got 1', () => breaker({}).run(1 as never)],
  ['task must be a function, got 2', () => keyed({}).run('a', 2 as never)],
  ['task must be a function, got 3', () => limiter().run(3 as never)],
  ['breaker must be a CircuitBreaker, got an object', () => retry(task, { breaker: {} as never })],
  ['rate must be options such as { limit: 5, interval: 1000 }, got 5', () => keyed({ rate: 5 })],
  ['rate must be options such as { limit: 5, interval: 1000 }, got null', () => keyed({ rate: null })],
  ['changes must be an object, got 5', () => limiter().update(5 as never)],
  ['changes must be an object, got null', () => limiter().update(null as never)],
  [`rate ${RATE}, got null`, () => RateLimiter.acquireAll(null as never)],
  [`the result of rateLimiter ${RATE}, got 5`, () => stage({ rateLimiter: () => 5 })],
  [
    `rate.limiter is a RateLimiter ${OTHER_COPY}`,
    () => RateLimiter.acquireAll({ limiter: foreign('RateLimiter'), weight: 1 }),
  ],
  [`perKey is a KeyedLimiter ${OTHER_COPY}`, () => stage({ key: String, perKey: foreign('KeyedLimiter') })],
])('gives the TypeError: %s', (message, call) =>
  expect((async () => call())()).rejects.toEqual(new TypeError(message)),
);

it.each<[string, () => unknown]>([
  ['threshold.ratio must be above 0 and at most 1, got 0', () => breaker({ threshold: { ratio: 0 } })],
  [`threshold.within ${PERIOD}, got 0`, () => breaker({ threshold: { ratio: 1, within: 0 } })],
  [`threshold.minimum ${COUNT}, got 0`, () => breaker({ threshold: { ratio: 1, minimum: 0 } })],
  [`concurrency ${COUNT}, got 0`, () => keyed({ concurrency: 0 })],
  [`rate.burst ${COUNT}, got 0`, () => keyed({ rate: { ...rate, burst: 0 } })],
  ['ms must be a number of milliseconds, 0 or more, got -1', () => keyed({}).pauseFor('a', -1)],
  [
    'weight must be at most 3, the burst of KeyedLimiter, got 4',
    () => keyed({ rate: { ...rate, burst: 3 } }).run('a', task, { weight: 4 }),
  ],
  [`limit ${COUNT}, got 0`, () => limiter().update({ limit: 0 })],
  [`interval ${PERIOD}, got 0`, () => limiter().update({ interval: 0 })],
  ['weight must be an integer of at least 0, got 0.5', () => limiter().refund(0.5)],
])('gives the RangeError: %s', (message, call) =>
  expect((async () => call())()).rejects.toEqual(new RangeError(message)),
);
