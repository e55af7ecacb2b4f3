import { costsAtMost, faster } from '../harness/targets.js';
import { pipeline } from '../millrace.js';
import { handler } from '../support/callers.js';
import { numbers } from '../support/loops.js';

const concurrency = 8;

async function sumOf(results) {
  let sum = 0;
  for await (const result of results) sum += result;
  return sum;
}

const stage = (options) => () => (count) =>
  sumOf(pipeline(numbers(count)).map(handler, { concurrency, ...options }));

export default {
  title: 'One ordered async map with an option on, concurrency 8',
  checksum: (count) => (count * (count + 1)) / 2,
  entrants: {
    millrace: stage({}),
    'millrace + retry': stage({ retry: { attempts: 3 } }),
    'millrace + timeout': stage({ timeout: 60_000 }),
  },
  peers: {
    async 'p-map + p-retry'() {
      const [{ pMapIterable }, { default: pRetry }] = await Promise.all([import('p-map'), import('p-retry')]);
      const retried = (item) => pRetry(() => handler(item), { retries: 2 });
      return (count) => sumOf(pMapIterable(numbers(count), retried, { concurrency }));
    },
  },
  targets: [
    faster('millrace + retry', 1.5, 'p-map + p-retry'),
    costsAtMost('millrace + timeout', 3, 'millrace'),
  ],
};
