import { inspect, isDeepStrictEqual } from 'node:util';

const WARM_UP_MS = 400;
/** Several short runs, so that the code around the loops has been compiled too. */
const WARM_UP_RUN_MS = 40;

/**
 * Warms `run(count)` up, and gives a function that times it for about `ms`, in nanoseconds per item.
 * Every run's result is checked.
 */
export async function warmUp(run, checksum) {
  async function time(count) {
    const start = performance.now();
    const result = await run(count);
    const elapsed = performance.now() - start;
    const expected = await checksum(count);
    if (isDeepStrictEqual(result, expected)) return elapsed;
    throw new Error(`Wrong result for ${count} items: got ${inspect(result)}, expected ${inspect(expected)}`);
  }

  let bestMsPerItem = Infinity;
  for (let count = 1, spent = 0, runs = 0; spent < WARM_UP_MS || runs < 3; runs++) {
    const elapsed = await time(count);
    spent += elapsed;
    bestMsPerItem = Math.min(bestMsPerItem, elapsed / count);
    count = Math.min(count * 8, Math.ceil(WARM_UP_RUN_MS / bestMsPerItem));
  }
  return async (ms) => {
    const count = Math.ceil(ms / bestMsPerItem);
    return ((await time(count)) * 1e6) / count;
  };
}
