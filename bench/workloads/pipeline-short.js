import { costsAtMost } from '../harness/targets.js';
import { mapAll, pipeline } from '../millrace.js';
import { inOrder } from '../support/checksum.js';
import { numbers } from '../support/loops.js';

const ITEMS = [...numbers(10)];
const options = { concurrency: 4 };
async function increment(item) {
  return item + 1;
}

const race = (mapItems) => async (count) => {
  let sum = 0;
  for (let run = 0; run < count; run++) for (const item of await mapItems()) sum = inOrder(sum, item);
  return sum;
};

export default {
  title: 'A whole run of ten items through one async map, concurrency 4',
  checksum: race(() => ITEMS.map((item) => item + 1)),
  entrants: {
    millrace: () => race(() => pipeline(ITEMS).map(increment, options).toArray()),
    'millrace mapAll': () => race(() => mapAll(ITEMS, increment, options)),
  },
  peers: {
    async 'p-map'() {
      const { default: pMap } = await import('p-map');
      return race(() => pMap(ITEMS, increment, options));
    },
  },
  targets: [costsAtMost('millrace', 1.5, 'p-map'), costsAtMost('millrace mapAll', 1.5, 'p-map')],
};
