import { costsAtMost, faster, FASTEST_PEER } from '../harness/targets.js';
import { mapAll } from '../millrace.js';
import { concurrency, increment, ITEMS, perItem, repeat } from '../support/map-all.js';

const withOptions = (options) => () => repeat(() => mapAll(ITEMS, increment, { concurrency, ...options }));

async function withPMap(mapper) {
  const { default: pMap } = await import('p-map');
  return repeat(() => pMap(ITEMS, mapper, { concurrency }));
}

export default {
  title: 'mapAll of 1,000 items with a retry or a timeout that is never needed, concurrency 8',
  ...perItem,
  entrants: {
    millrace: withOptions({}),
    'millrace + retry': withOptions({ retry: { attempts: 3 } }),
    'millrace + timeout': withOptions({ timeout: 60_000 }),
  },
  peers: {
    async 'p-map + cockatiel'() {
      const { handleAll, retry } = await import('cockatiel');
      const policy = retry(handleAll, { maxAttempts: 2 });
      return withPMap((item) => policy.execute(() => increment(item)));
    },
    async 'p-map + p-retry'() {
      const { default: pRetry } = await import('p-retry');
      const options = { retries: 2 };
      return withPMap((item) => pRetry(() => increment(item), options));
    },
  },
  targets: [faster('millrace + retry', 0.9, FASTEST_PEER), costsAtMost('millrace + timeout', 3, 'millrace')],
};
