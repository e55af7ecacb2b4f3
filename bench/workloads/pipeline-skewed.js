import { setTimeout as delay } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { costsAtMost } from '../harness/targets.js';
import { mapAll, pipeline } from '../millrace.js';
import { numbers } from '../support/loops.js';

const ITEMS = [...numbers(640)];
const options = { concurrency: 8 };
function wait(item) {
  return delay(item % 16 === 0 ? 40 : 1, item);
}

export default {
  title: '640 items of 1 ms, of which one in 16 takes 40 ms, concurrency 8',
  unit: 'ms',
  async measure(mapItems) {
    const start = performance.now();
    const results = await mapItems();
    const elapsed = performance.now() - start;
    if (!isDeepStrictEqual(results, ITEMS)) throw new Error('Wrong results');
    return elapsed;
  },
  entrants: {
    'millrace mapAll': () => () => mapAll(ITEMS, wait, options),
    'millrace, default window': () => () => pipeline(ITEMS).map(wait, options).toArray(),
  },
  peers: {
    async 'p-map'() {
      const { default: pMap } = await import('p-map');
      return () => pMap(ITEMS, wait, options);
    },
  },
  targets: [costsAtMost('millrace mapAll', 1.1, 'p-map')],
};
