import {
  AsyncEmitter,
  Batcher,
  Debouncer,
  firstSuccess,
  follow,
  forget,
  outcome,
  Pool,
  retry,
  scope,
  SingleFlight,
} from '../../millrace.js';
import { jump } from '../clock.js';
import { INTERVAL, spent } from '../limiters.js';
import { readers, stops, waiting } from '../operations.js';
import { finishAll, finishOne, held, nothing, occupied } from '../tasks.js';

const ASKS_AGAIN = 'the function is given the rest of the batch again';

const untilAborted = ({ signal }) => new Promise((resolve) => signal.addEventListener('abort', resolve));
const heldBatch = (inputs) => held().then(() => inputs);
const call = { 'Batcher.call': (batcher, options, i) => batcher.call(i, options) };

/** Its body is held. */
const openScope = () =>
  new Promise((resolve) => {
    scope((tasks) => {
      resolve(tasks);
      return held();
    }).catch(nothing);
  });

async function lent(count, options) {
  const pool = new Pool(() => ({}), { max: count, ...options });
  const leases = await Promise.all(Array.from({ length: count }, () => pool.acquire()));
  return Object.assign(pool, { leases });
}

export default [
  {
    of: 'inputs that wait for a slot',
    make: () => occupied(new Batcher(heldBatch, { size: 1, key: (input) => input }), 'call'),
    size: waiting,
    waits: call,
    reads: readers('Batcher', 'completion'),
    steps: { 'Batcher.forget': (batcher, key) => batcher.forget(key) },
    serves: { 'Batcher.call, finish a batch': finishOne },
    sweeps: stops('Batcher'),
  },
  {
    of: 'inputs of one batch that is filling',
    make: () => new Batcher(heldBatch, { size: Infinity, maxWait: INTERVAL }),
    waits: call,
    sweeps: { 'Batcher.call, run the batch': () => [jump(INTERVAL), finishAll()] },
  },
  {
    of: 'inputs of one batch that waits for its rate',
    make: () => new Batcher(heldBatch, { size: Infinity, rateLimiter: spent() }),
    waits: call,
  },
  {
    of: 'inputs of one batch whose rate is a function of them',
    make() {
      const limiter = spent();
      return new Batcher(heldBatch, { size: Infinity, rateLimiter: () => limiter });
    },
    waits: call,
    known: { 'Batcher.call, cancel one': ASKS_AGAIN, 'Batcher.call, time one out': ASKS_AGAIN },
  },
  {
    of: 'callers of one input',
    make: () => new Batcher(heldBatch, { key: () => 'same' }),
    waits: call,
    sweeps: { 'Batcher.call, serve all': finishAll },
  },
  {
    of: 'callers of one flight',
    make: () => new SingleFlight(),
    waits: { 'SingleFlight.run': (flights, options) => flights.run('same', held, options) },
    sweeps: { 'SingleFlight.run, serve all': finishOne },
  },
  {
    of: 'flights',
    make: () => new SingleFlight(),
    waits: { 'SingleFlight.run': (flights, options, key) => flights.run(key, held, options) },
    steps: { 'SingleFlight.forget': (flights, key) => flights.forget(key) },
    serves: { 'SingleFlight.run, finish one': finishOne },
  },
  {
    of: 'callers of one debounced key',
    make: () => new Debouncer({ delay: INTERVAL, maxDelay: INTERVAL }),
    waits: { 'Debouncer.run': (debouncer, options) => debouncer.run('same', held, options) },
    reads: readers('Debouncer', 'completion'),
    sweeps: { 'Debouncer.run, serve all': () => [jump(INTERVAL), finishAll()], ...stops('Debouncer') },
  },
  {
    of: 'callers whose tasks interrupt one another',
    make: () => new Debouncer(),
    adds: { 'Debouncer.run': (debouncer) => debouncer.run('same', untilAborted) },
  },
  {
    of: 'debounced keys',
    make: () => new Debouncer({ delay: INTERVAL }),
    waits: { 'Debouncer.run': (debouncer, options, key) => debouncer.run(key, held, options) },
    sweeps: stops('Debouncer'),
  },
  {
    of: 'tasks of one firstSuccess',
    make: (count) => Array.from({ length: count }, () => untilAborted),
    size: (tasks) => tasks.length,
    visits: { 'firstSuccess, the last wins': (tasks) => firstSuccess([...tasks, nothing]) },
  },
  {
    of: 'waiters for a Pool',
    make: () => occupied(new Pool(() => ({}), { max: 1 })),
    size: waiting,
    waits: {
      'Pool.run': (pool, options) => pool.run(held, options),
      'Pool.acquire': (pool, options) => pool.acquire(options),
    },
    reads: readers('Pool', 'completion'),
    serves: { 'Pool.run, finish one': finishOne },
    sweeps: stops('Pool'),
  },
  {
    of: 'resources that are being made',
    make: () => new Pool(held, { max: Infinity }),
    waits: { 'Pool.acquire': (pool, options) => pool.acquire(options) },
    serves: { 'Pool.acquire, one is made': finishOne },
    sweeps: stops('Pool'),
  },
  {
    of: 'leases',
    make: (count) => lent(count, { idleTimeout: INTERVAL }),
    size: (pool) => pool.stats().leased,
    serves: {
      'Lease.release': ({ leases }, i) => leases[i].release(),
      'Lease.discard': ({ leases }, i) => leases[i].discard(),
      'Lease[dispose]': ({ leases }, i) => leases[i][Symbol.dispose](),
    },
  },
  {
    of: 'idle resources',
    async make(count) {
      const pool = await lent(count, { idleTimeout: INTERVAL, validate: () => true });
      for (const lease of pool.leases) lease.release();
      return pool;
    },
    size: (pool) => pool.stats().idle,
    steps: { 'Pool.run': (pool) => pool.run(nothing) },
    sweeps: { 'Pool.run, all expire': () => jump(INTERVAL), 'Pool.stop': (pool) => pool.stop() },
  },
  {
    of: 'tasks of a scope',
    make: openScope,
    adds: { 'Scope.spawn': (tasks) => tasks.spawn(held) },
    waits: { 'Scope.start': (tasks, options) => tasks.start(held, options) },
    reads: readers('Scope', 'signal'),
    serves: { 'Scope.spawn, finish one': finishOne },
    sweeps: { 'Scope.cancel': (tasks) => [tasks.cancel(), finishAll()] },
  },
  {
    of: 'resources of a scope',
    make: async () => ({ tasks: await openScope(), owned: 0 }),
    size: ({ owned }) => owned,
    adds: {
      'Scope.own'(subject) {
        subject.owned++;
        subject.tasks.own({ [Symbol.dispose]: () => subject.owned-- });
      },
      'Scope.defer'(subject) {
        subject.owned++;
        subject.tasks.defer(() => subject.owned--);
      },
    },
    sweeps: { 'scope, end': finishAll },
  },
  {
    of: 'calls whose task has read its signal, all under one signal',
    make: () => new AbortController(),
    adds: { 'TaskContext.signal': ({ signal }) => retry(untilAborted, { signal }) },
    sweeps: { 'TaskContext.signal, abort all': (controller) => controller.abort('over') },
  },
  {
    of: 'calls of a helper',
    make: () => spent(),
    waits: {
      retry: (rateLimiter, options) => retry(nothing, { rateLimiter, ...options }),
      scope: (_, options) => scope(untilAborted, options),
      firstSuccess: (_, options) => firstSuccess([untilAborted], options),
      follow: (_, options) => follow(held, options),
      outcome: (_, options) => outcome(held, options),
    },
    steps: { forget: () => forget(held()) },
    serves: { 'retry, one comes due': () => jump(INTERVAL) },
  },
  {
    of: 'emits whose handler is running',
    make() {
      const emitter = new AsyncEmitter();
      emitter.on(() => held());
      return emitter;
    },
    waits: { 'AsyncEmitter.emit': (emitter, options) => emitter.emit(undefined, options) },
  },
  {
    of: 'handlers',
    make(count) {
      const emitter = new AsyncEmitter();
      return { emitter, subscriptions: Array.from({ length: count }, () => emitter.on(nothing)) };
    },
    steps: {
      'AsyncEmitter.on': ({ emitter }) => emitter.on(nothing),
      'AsyncEmitter.on, dispose one': ({ subscriptions }, i) => subscriptions[i][Symbol.dispose](),
    },
    visits: { 'AsyncEmitter.emit': ({ emitter }) => emitter.emit() },
    size: ({ subscriptions }) => subscriptions.length,
  },
];
