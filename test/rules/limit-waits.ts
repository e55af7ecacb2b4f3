// The waits for a rate, a key, a breaker, a batch or a resource.
import {
  abortable,
  Batcher,
  CircuitBreaker,
  KeyedLimiter,
  type KeyedLimiterOptions,
  type Lease,
  Pool,
  RateLimiter,
  SingleFlight,
  TaskQueue,
} from 'millrace';
import { flush, gate, track } from '../support/async.js';
import { tick } from '../support/clocks.js';
import { awaiting, blocker, type Fixture, type Limits, LONG, name, plus, type Wait } from './fixtures.js';

function limited(runs: boolean, callOn: (limiter: RateLimiter) => Fixture['call'], burst?: number): Wait {
  return {
    runs,
    serveTakes: LONG,
    makeReady: () => ({ call: callOn(new RateLimiter({ limit: Infinity, interval: 1 })), serve() {} }),
    limitsWaiting: true,
    make(limits) {
      const limiter = new RateLimiter({ name, limit: 1, interval: LONG, burst, ...limits });
      limiter.tryAcquire();
      let windows = 0;
      return {
        call: callOn(limiter),
        serve() {
          if (limiter.stats().available === 0) windows++;
          tick(LONG);
        },
        ...(!runs && { effects: () => windows - limiter.stats().available }),
        waiting: () => limiter.stats().waiting,
        refused: () => limiter.stats().refused,
        close: () => limiter[Symbol.dispose](),
        attempt: () => limiter.tryAcquire(),
      };
    },
  };
}

/** The first call holds the key `held`, and the others ask for 'wanted'. */
function keyed(options: KeyedLimiterOptions, held: string): Wait {
  return {
    runs: true,
    exclusive: true,
    limitsWaiting: true,
    make(limits) {
      const limiter = new KeyedLimiter({ name, ...options, ...limits });
      const { task, free } = blocker();
      track(limiter.run(held, task));
      return {
        call: (options, task) => limiter.run('wanted', task, options),
        serve: free,
        waiting: () => limiter.stats().waiting,
        refused: () => limiter.stats().refused,
        close: () => limiter[Symbol.dispose](),
      };
    },
  };
}

async function busyPool(verb: 'acquire' | 'run', limits: Limits): Promise<Fixture> {
  const pool = new Pool(() => ({}), { name, max: 1, ...limits });
  let holder: Lease<object> = await pool.acquire();
  let releases = 0;
  return {
    call: (options, task) =>
      verb === 'run'
        ? pool.run((_, context) => task(context), options)
        : pool.acquire(options).then((lease) => (holder = lease)),
    serve() {
      releases++;
      holder.release();
    },
    ...(verb === 'acquire' && { effects: () => releases + pool.stats().leased - 1 }),
    waiting: () => pool.stats().waiting,
    refused: () => pool.stats().refused,
    close: () => (track(pool.stop({ mode: 'abort' })), holder.release()),
  };
}

/**
 * A queue makes one request to its limiter however many of its tasks wait, so this fixture counts the waiters
 * in the queue.
 */
function ratedQueue(where: 'queue' | 'call'): Wait {
  const open = (rateLimiter: RateLimiter, limits?: Limits) => {
    const queue = new TaskQueue({
      name,
      concurrency: Infinity,
      ...limits,
      ...(where === 'queue' && { rateLimiter }),
    });
    const call: Fixture['call'] = (options, task) =>
      queue.run(task, where === 'call' ? plus(options, { rateLimiter }) : options);
    return { queue, call };
  };
  return {
    runs: true,
    serveTakes: LONG,
    makeReady: () => ({ call: open(new RateLimiter({ limit: Infinity, interval: 1 })).call, serve() {} }),
    limitsWaiting: true,
    make(limits) {
      const limiter = new RateLimiter({ limit: 1, interval: LONG });
      limiter.tryAcquire();
      const { queue, call } = open(limiter, limits);
      return {
        call,
        serve: () => tick(LONG),
        waiting: () => queue.stats().waiting,
        refused: () => queue.stats().refused,
        close: () => limiter[Symbol.dispose](),
      };
    },
  };
}

export const limitWaits: Record<string, Wait> = {
  'RateLimiter.acquire': limited(false, (limiter) => (options) => limiter.acquire(options)),
  'RateLimiter.acquire, of a bucket': limited(false, (limiter) => (options) => limiter.acquire(options), 1),
  'RateLimiter.run': limited(true, (limiter) => (options, task) => limiter.run(task, options)),
  'RateLimiter.acquireAll': limited(false, (limiter) => {
    const wide = new RateLimiter({ limit: Infinity, interval: 1 });
    return (options) => RateLimiter.acquireAll([{ limiter: wide, weight: 5 }, limiter], options);
  }),
  "TaskQueue.run, for the queue's rate": ratedQueue('queue'),
  'TaskQueue.run, for its own rate': ratedQueue('call'),
  'KeyedLimiter.run, for its key': keyed({}, 'wanted'),
  'KeyedLimiter.run, for the total': keyed({ total: 1 }, 'other'),
  'KeyedLimiter.acquire': {
    limitsWaiting: true,
    async make(limits) {
      const limiter = new KeyedLimiter({ name, ...limits });
      let holder = await limiter.acquire('key');
      let releases = 0;
      return {
        call: (options) => limiter.acquire('key', options).then((permit) => (holder = permit)),
        serve() {
          releases++;
          holder.release();
        },
        effects: () => releases + limiter.stats().running - 1,
        waiting: () => limiter.stats().waiting,
        refused: () => limiter.stats().refused,
        close: () => limiter[Symbol.dispose](),
      };
    },
  },
  'CircuitBreaker.run': {
    make() {
      const breaker = new CircuitBreaker({ name, threshold: Infinity });
      return awaiting((promise, options) => breaker.run(() => promise, options));
    },
    lingers: true,
    neverReady: true,
  },
  'SingleFlight.run': {
    make() {
      const flights = new SingleFlight({ name });
      const { promise, open } = gate();
      return {
        call: (options) => flights.run('key', ({ signal }) => abortable(promise, signal), options),
        serve: open,
        waiting: () => flights.stats().waiting,
      };
    },
    lends: true,
    neverReady: true,
  },
  'Batcher.call': {
    limitsWaiting: true,
    takesWaitTimeout: true,
    async make(limits) {
      const { task, free } = blocker();
      let inputs = -1;
      const batcher = new Batcher(
        (batch: number[], context) =>
          inputs++ < 0 ? Promise.resolve(task(context)).then(() => batch) : batch,
        { name, size: 1, ...limits },
      );
      track(batcher.call(0));
      await flush();
      return {
        call: (options) => batcher.call(1, options),
        serve: free,
        effects: () => inputs,
        waiting: () => batcher.stats().waiting,
        refused: () => batcher.stats().refused,
        close: () => batcher.stop({ mode: 'abort' }),
      };
    },
  },
  'Pool.acquire': { make: (limits) => busyPool('acquire', limits), limitsWaiting: true },
  'Pool.run': { make: (limits) => busyPool('run', limits), limitsWaiting: true, runs: true, exclusive: true },
};
