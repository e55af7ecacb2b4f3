import { setImmediate } from 'node:timers/promises';
import { faster } from '../harness/targets.js';
import { mapAll } from '../millrace.js';
import { concurrency, ITEMS, perItem, repeat } from '../support/map-all.js';

const { signal: runSignal } = new AbortController();

function incrementLater(item, { signal }) {
  return setImmediate(item + 1, { signal });
}

function incrementWithSharedSignal(item) {
  return setImmediate(item + 1, { signal: runSignal });
}

export default {
  title: "A function that passes its signal to setImmediate, under a run's signal, concurrency 8",
  ...perItem,
  entrants: {
    millrace: () => repeat(() => mapAll(ITEMS, incrementLater, { concurrency, signal: runSignal })),
  },
  peers: {
    async 'p-map'() {
      const { default: pMap } = await import('p-map');
      return repeat(() => pMap(ITEMS, incrementWithSharedSignal, { concurrency, signal: runSignal }));
    },
  },
  // Most of our cost is Node's, for making an AbortSignal, and it differs by version. The target is for Node 24.
  targets: [faster('millrace', 0.35, 'p-map')],
};
