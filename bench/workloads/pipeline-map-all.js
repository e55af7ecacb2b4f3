import { faster } from '../harness/targets.js';
import { mapAll } from '../millrace.js';
import { concurrency, increment, ITEMS, perItem, repeat } from '../support/map-all.js';

export default {
  title: 'mapAll of 1,000 items, concurrency 8',
  ...perItem,
  entrants: { millrace: () => repeat(() => mapAll(ITEMS, increment, { concurrency })) },
  peers: {
    async 'p-map'() {
      const { default: pMap } = await import('p-map');
      return repeat(() => pMap(ITEMS, increment, { concurrency }));
    },
  },
  targets: [faster('millrace', 1.6, 'p-map')],
};
