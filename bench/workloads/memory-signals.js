import { getEventListeners } from 'node:events';
import { atMost } from '../harness/targets.js';
import * as millrace from '../millrace.js';
import { numbers, sideBySide } from '../support/loops.js';
import { heapUsed } from '../support/memory.js';

const CALLS = 200_000;
const WARM_UP = 20_000;
/** Tables of weak references stay as large as the calls between two collections made them, so that number is fixed. */
const BETWEEN_COLLECTIONS = 10_000;
const CALLERS = 50;

const read = async ({ signal }) => signal.aborted;
const readSecond = (_, context) => read(context);
const inTurn = (call) => (count, signal) =>
  sideBySide(CALLERS, async (id) => {
    for (let i = id; i < count; i += CALLERS) await call({ signal }, i);
  });
const runOn = (owner, task = read) => inTurn((options) => owner.run(task, options));
const runByKey = (owner) => inTurn((options, i) => owner.run(i, read, options));

/** Each gives a function that makes `count` calls under `signal`. */
const subjects = {
  'Semaphore.run': () => runOn(new millrace.Semaphore(8)),
  'RateLimiter.run': () => runOn(new millrace.RateLimiter({ limit: 1e6, interval: 1 })),
  'KeyedLimiter.run': () => runByKey(new millrace.KeyedLimiter()),
  'CircuitBreaker.run': () => runOn(new millrace.CircuitBreaker()),
  'TaskQueue.run': () => runOn(new millrace.TaskQueue({ concurrency: 8 })),
  'Pool.run': () => runOn(new millrace.Pool(() => ({})), readSecond),
  'SingleFlight.run': () => runByKey(new millrace.SingleFlight()),
  'Batcher.call'() {
    const batcher = new millrace.Batcher((inputs, { signal }) => inputs.map(() => signal.aborted), {
      size: 1,
    });
    return inTurn((options, i) => batcher.call(i, options));
  },
  'ActiveObject.ask'() {
    const actor = new millrace.ActiveObject(readSecond);
    return inTurn((options, i) => actor.ask(i, options));
  },
  retry: () => inTurn((options) => millrace.retry(read, options)),
  withTimeout: () => inTurn((options) => millrace.withTimeout(read, 60_000, options)),
  scope: () => inTurn((options) => millrace.scope((tasks) => tasks.spawn(read), options)),
  // One run for all the calls, so that what a stage keeps until its end shows too.
  stage() {
    let results;
    return async (count, signal) => {
      const stage = () =>
        millrace.pipeline(numbers(Infinity), { signal }).map(readSecond, { concurrency: 8 });
      results ??= stage()[Symbol.asyncIterator]();
      for (let i = 0; i < count; i++) await results.next();
    };
  },
};

async function heapAfter(count, call, signal) {
  let bytes;
  for (let made = 0; made < count; made += BETWEEN_COLLECTIONS) {
    await call(BETWEEN_COLLECTIONS, signal);
    bytes = await heapUsed();
  }
  return bytes;
}

export default {
  title: 'Heap gained over 200,000 calls whose function reads its signal, all under one signal',
  unit: 'bytes/call',
  rounds: 1,
  nodeFlags: ['--expose-gc'],
  async measure(call) {
    const { signal } = new AbortController();
    const before = await heapAfter(WARM_UP, call, signal);
    const after = await heapAfter(CALLS, call, signal);
    // After the measurement, so that the signal and the subject are alive during it.
    await call(1, signal);
    const listeners = getEventListeners(signal, 'abort').length;
    if (listeners > 1) throw new Error(`Wrong result: ${listeners} listeners are left on the signal`);
    return (after - before) / CALLS;
  },
  entrants: Object.fromEntries(Object.entries(subjects).map(([name, setUp]) => [`millrace ${name}`, setUp])),
  // Half of the least that a call could leave behind, which is a pointer.
  targets: Object.keys(subjects).map((name) => atMost(`millrace ${name}`, 4)),
};
