import { Crowd } from './crowd.js';
import { trials } from './trials.js';

export const SMALL = 2000;
export const LARGE = 20_000;
/** A logarithm comes to 1.3 and a search to 10. Between them is what it costs that the crowd outgrows the CPU's cache. */
export const MOST = 3;
const MOST_ROUNDS = 4;

async function costAt(count, { spec, join, trial, operate }) {
  const crowd = new Crowd(spec, join);
  try {
    return await trials[trial](crowd, count, operate);
  } finally {
    crowd.drop();
  }
}

/** The best cost at each size. Noise only adds, so a ratio near the limit gets more rounds, at both sizes. */
export async function measure(one) {
  let [small, large] = [await costAt(SMALL, one), Infinity];
  for (let round = 0; round < MOST_ROUNDS && large / small > MOST * 0.75; round++) {
    large = Math.min(large, await costAt(LARGE, one));
    // Last, or it would be compiled less well than the large one, which would hide growth.
    small = Math.min(small, await costAt(SMALL, one));
    if (one.known !== undefined) break;
  }
  return { small, large, ratio: large / small, grows: large / small > MOST };
}
