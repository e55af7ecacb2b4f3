// The ways to time an operation in a crowd of `count`. Each gives nanoseconds of CPU time, which other programs on the
// machine disturb far less than they do the time of day.
import { jump } from './clock.js';
import { turn } from './crowd.js';

const BATCHES = 5;
const BATCH = 80;
const READS = 1000;
/** A batch this slow is far above the noise, and more of them would only take time. */
const SLOW_BATCH_NS = 1e8;
const NEVER = 1e9;
/** Made once, since an error costs more than most operations do. */
const REASON = new Error('cancelled');

/** The index of the member that operation `k` picks. A prime stride spreads them over the crowd, and repeats none. */
const pick = (k, count) => ((k + 1) * 7919) % count;

async function nsEach(operations, work) {
  // Or the time would depend on whether the set-up had nearly filled the young generation.
  if (operations > READS) globalThis.gc({ type: 'minor' });
  const start = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(start);
  return ((user + system) * 1000) / operations;
}

async function bestBatch(operations, work) {
  let best = Infinity;
  for (let batch = 0; batch < BATCHES; batch++) {
    best = Math.min(best, await nsEach(operations, () => work(batch * operations)));
    if (best * operations > SLOW_BATCH_NS) break;
  }
  return best;
}

/** Each call of `operate(k)` must change the crowd's size by `change`. */
function oneByOne(crowd, change, operate) {
  const before = crowd.size;
  return bestBatch(BATCH, async (first) => {
    for (let k = first; k < first + BATCH; k++) {
      await operate(k);
      await crowd.reach(before + change * (k + 1));
    }
  });
}

/** The members that will be picked get `own(k)` as their options, and the rest `shared`. */
function gatherWith(crowd, count, shared, own) {
  const picked = new Map(Array.from({ length: BATCHES * BATCH }, (_, k) => [pick(k, count), own(k)]));
  return crowd.gather(count, (index) => picked.get(index) ?? shared);
}

const onOne = (change) => async (crowd, count, operate) => {
  await crowd.gather(count);
  const cost = await oneByOne(crowd, change, (k) => {
    const index = pick(k, count);
    return operate(crowd.subject, index, crowd.members[index]);
  });
  // The operations may have set more going than they should.
  const { size } = crowd;
  await turn();
  await crowd.reach(size);
  return cost;
};

export const trials = {
  async join(crowd, count) {
    await crowd.gather(count);
    return oneByOne(crowd, 1, () => crowd.add());
  },

  async cancel(crowd, count) {
    const controllers = [];
    const { signal } = new AbortController();
    await gatherWith(crowd, count, { signal }, (k) => ({
      signal: (controllers[k] = new AbortController()).signal,
    }));
    return oneByOne(crowd, -1, (k) => controllers[k].abort(REASON));
  },

  async timeOut(crowd, count) {
    await gatherWith(crowd, count, { timeout: NEVER }, (k) => ({ timeout: k + 1 }));
    return oneByOne(crowd, -1, () => jump(1));
  },

  async reads(crowd, count, operate) {
    await crowd.gather(count);
    // Kept, so that the compiler cannot leave the call out.
    const results = new Array(READS);
    const cost = await bestBatch(READS, () => {
      for (let k = 0; k < READS; k++) results[k] = operate(crowd.subject);
    });
    await crowd.reach(count);
    return cost;
  },

  steps: onOne(0),
  serves: onOne(-1),

  async visits(crowd, count, operate) {
    await crowd.gather(count);
    const cost = await nsEach(count, () => operate(crowd.subject));
    await crowd.reach(count);
    return cost;
  },

  async sweeps(crowd, count, operate) {
    await crowd.gather(count);
    return nsEach(count, async () => {
      // Not awaited: a stop may go on waiting for a task that is held.
      void operate(crowd.subject);
      await crowd.reach(0);
      await turn();
    });
  },
};
