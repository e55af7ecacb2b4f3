import { CHEAP_SIGNAL, costsAtMost, faster } from '../harness/targets.js';
import { track } from '../millrace.js';
import { checksumOf, inOrder } from '../support/checksum.js';
import { bareIterator, numbers } from '../support/loops.js';
import { first, millrace, peers, resultOf, second, third } from '../support/three-maps.js';

const race = (stages) => async (count) => {
  let sum = 0;
  for await (const item of stages(numbers(count))) sum = inOrder(sum, item);
  return sum;
};

/** One await for each of the three calls, and one for the consumer. */
async function floor(count) {
  let sum = 0;
  for await (const item of bareIterator(0, count, 1))
    sum = inOrder(sum, await third(await second(await first(item))));
  return sum;
}

export default {
  title: 'Pipeline of 3 ordered async maps, concurrency 8',
  checksum: checksumOf(inOrder, resultOf),
  entrants: {
    floor: () => floor,
    millrace: () => race(millrace()),
    'millrace + signal': () => race(millrace({ signal: new AbortController().signal })),
    'millrace tracked': () =>
      race((source) => millrace()(track(source, { onSettled() {}, onCheckpoint() {} }))),
  },
  peers: Object.fromEntries(
    Object.entries(peers).map(([name, load]) => [name, async () => race(await load())]),
  ),
  targets: [faster('millrace', 2, 'p-map'), CHEAP_SIGNAL, costsAtMost('millrace tracked', 2, 'millrace')],
};
