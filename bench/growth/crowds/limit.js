import { CircuitBreaker, KeyedLimiter, RateLimiter } from '../../millrace.js';
import { jump } from '../clock.js';
import { INTERVAL, roomy, spent } from '../limiters.js';
import { disposal, readers, waiting } from '../operations.js';
import { finishOne, held, nothing } from '../tasks.js';

const keys = (limiter) => limiter.stats().keys;
const fail = () => Promise.reject('down');

/** What can be done to a spent limiter for which the whole crowd waits. */
const onSpent = {
  size: waiting,
  reads: readers('RateLimiter', 'tryAcquire'),
  steps: {
    'RateLimiter.pauseFor': (limiter, i) => limiter.pauseFor(i),
  },
  serves: {
    'RateLimiter.acquire, one comes due': () => jump(INTERVAL),
  },
  sweeps: {
    'RateLimiter.acquire, admit all': (limiter) => limiter.update({ limit: Infinity }),
    ...disposal('RateLimiter'),
  },
};

function keyed(options, key = 'busy') {
  const limiter = new KeyedLimiter(options);
  void limiter.run(key, held);
  return limiter;
}

export default [
  {
    of: 'waiters for a window',
    make: () => spent(),
    waits: {
      'RateLimiter.acquire': (limiter, options) => limiter.acquire(options),
      'RateLimiter.run': (limiter, options) => limiter.run(nothing, options),
    },
    ...onSpent,
  },
  {
    of: 'waiters for a bucket with a burst',
    make: () => spent({ burst: 1 }),
    waits: { 'RateLimiter.acquire': (limiter, options) => limiter.acquire(options) },
    ...onSpent,
  },
  {
    of: 'starts in a window',
    make: roomy,
    size: (limiter) => limiter.stats().limit - limiter.stats().available,
    adds: {
      'RateLimiter.tryAcquire'(limiter) {
        // Starts at the same time would share one record.
        jump(1);
        limiter.tryAcquire();
      },
    },
  },
  {
    of: 'lanes that wait for the limiter they share',
    make: () => spent(),
    waits: {
      'RateLimiter.acquireAll': (shared, options) => RateLimiter.acquireAll([shared, roomy()], options),
    },
    ...onSpent,
  },
  {
    of: 'lanes that each wait for their own limiter',
    make: () => Object.assign(roomy(), { own: [] }),
    size: waiting,
    waits: {
      'RateLimiter.acquireAll': (shared, options, i) =>
        RateLimiter.acquireAll([shared, (shared.own[i] = spent())], options),
    },
    steps: {
      'RateLimiter.acquire, of the shared one': (shared) => shared.acquire(),
      'RateLimiter.acquireAll, change lines'(shared, i) {
        shared.pauseFor(INTERVAL);
        shared.own[i].refund(1);
      },
    },
    serves: { 'RateLimiter.acquireAll, one comes due': ({ own }, i) => own[i].refund(1) },
    sweeps: { 'RateLimiter.acquireAll, all come due': () => jump(INTERVAL), ...disposal('RateLimiter') },
  },
  {
    of: 'waiters for one key',
    make: () => keyed(),
    size: waiting,
    waits: {
      'KeyedLimiter.run': (limiter, options) => limiter.run('busy', held, options),
      'KeyedLimiter.acquire': (limiter, options) =>
        limiter.acquire('busy', options).then((permit) => held().then(() => permit.release())),
    },
    steps: { 'KeyedLimiter.pauseFor': (limiter, i) => limiter.pauseFor('busy', i) },
    serves: { 'KeyedLimiter.run, finish one': finishOne },
    sweeps: disposal('KeyedLimiter'),
  },
  {
    of: 'keys that wait for the total',
    make: () => keyed({ total: 1, rate: { limit: 1, interval: INTERVAL } }),
    size: waiting,
    waits: { 'KeyedLimiter.run': (limiter, options, key) => limiter.run(key, held, options) },
    steps: { 'KeyedLimiter.pauseFor': (limiter, key) => limiter.pauseFor(key, INTERVAL) },
    serves: { 'KeyedLimiter.run, finish one': finishOne },
    sweeps: disposal('KeyedLimiter'),
  },
  {
    of: 'keys whose rate has yet to recover',
    make: () => new KeyedLimiter({ rate: { limit: 2, interval: INTERVAL } }),
    size: keys,
    adds: { 'KeyedLimiter.run': (limiter, _, key) => limiter.run(key, nothing) },
    steps: { 'KeyedLimiter.run, again': (limiter, key) => limiter.run(key, nothing) },
    sweeps: { 'KeyedLimiter.run, forget all': () => jump(INTERVAL), ...disposal('KeyedLimiter') },
  },
  {
    of: 'calls inside a CircuitBreaker',
    make: () => new CircuitBreaker({ threshold: Infinity }),
    waits: { 'CircuitBreaker.run': (breaker, options) => breaker.run(held, options) },
    reads: readers('CircuitBreaker', 'state'),
    serves: { 'CircuitBreaker.run, finish one': finishOne },
  },
  {
    of: 'results that a ratio counts',
    async make(count) {
      const breaker = new CircuitBreaker({ threshold: { ratio: 0.9, within: INTERVAL } });
      for (let i = 0; i < count; i++) await breaker.run(() => jump(1));
      return { breaker, count };
    },
    // An open breaker has forgotten them.
    size: ({ breaker, count }) => (breaker.state === 'closed' ? count : 0),
    steps: { 'CircuitBreaker.run, fail': ({ breaker }) => breaker.run(fail).catch(nothing) },
  },
];
