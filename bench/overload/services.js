// The four services of the overload benchmark. Each can do ten jobs at once, and a job takes 50 ms.
import { Batcher, Pool, Semaphore, sleep, TaskQueue } from '../millrace.js';

const SLOTS = 10;
const JOB_MS = 50;

/** The most requests that a service can complete in a second. */
export const CAPACITY = (SLOTS * 1000) / JOB_MS;

/** Every request has this `timeout`, as it would behind a proxy. */
export const TIMEOUT_MS = 1000;

/** The options of the constructor and of each call. The first defence is the control, and is expected to collapse. */
export const DEFENCES = {
  'timeout alone': { limits: {}, call: { timeout: TIMEOUT_MS } },
  maxWaiting: { limits: { maxWaiting: 40 }, call: { timeout: TIMEOUT_MS } },
  waitTimeout: { limits: {}, call: { timeout: TIMEOUT_MS, waitTimeout: 200 } },
};

const job = ({ signal }) => sleep(JOB_MS, { signal });

/** Each takes the constructor's options, and returns the function that handles one request. */
export const SERVICES = {
  Semaphore(limits) {
    const semaphore = new Semaphore(SLOTS, limits);
    return (options) => semaphore.run(job, options);
  },
  TaskQueue(limits) {
    const queue = new TaskQueue({ concurrency: SLOTS, ...limits });
    return (options) => queue.run(job, options);
  },
  Pool(limits) {
    const pool = new Pool(() => ({}), { max: SLOTS, ...limits });
    return (options) => pool.run((_connection, context) => job(context), options);
  },
  Batcher(limits) {
    const batcher = new Batcher((ids, context) => job(context).then(() => ids), { size: SLOTS, ...limits });
    return (options) => batcher.call(0, options);
  },
};
