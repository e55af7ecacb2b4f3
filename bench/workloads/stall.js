import { atMost } from '../harness/targets.js';
import { checksumOf, inOrder } from '../support/checksum.js';
import { millrace, peers, resultOf } from '../support/three-maps.js';

const WARM_UP_MS = 150;

/** Keeps `stages` busy for `ms`, and gives the longest time for which a 1 ms timer did not run. */
async function longestStall(stages, ms) {
  let last = performance.now();
  let longest = 0;
  function tick() {
    const now = performance.now();
    longest = Math.max(longest, now - last);
    last = now;
  }

  // The source watches the clock itself, since a timer cannot stop a pipeline that starves it.
  const end = last + ms;
  let count = 0;
  function* source() {
    while (count % 64 !== 0 || performance.now() < end) yield count++;
  }

  const timer = setInterval(tick, 1);
  let sum = 0;
  for await (const item of stages(source())) sum = inOrder(sum, item);
  tick();
  clearInterval(timer);

  if (sum !== checksumOf(inOrder, resultOf)(count)) throw new Error(`Wrong result for ${count} items`);
  return longest;
}

export default {
  title: 'Longest event-loop stall in 300 ms of a saturated pipeline',
  unit: 'ms',
  async measure(stages, ms = 300) {
    await longestStall(stages, WARM_UP_MS);
    return longestStall(stages, ms);
  },
  entrants: { millrace: () => millrace() },
  peers,
  // A slice is 5 ms. The rest allows for a garbage collection, or for the system running something else.
  targets: [atMost('millrace', 15)],
};
