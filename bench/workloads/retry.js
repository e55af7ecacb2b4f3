import { faster, FASTEST_PEER } from '../harness/targets.js';
import { retry } from '../millrace.js';
import { callers, checksum, handler } from '../support/callers.js';

export default {
  title: 'A retry whose first attempt succeeds, 64 callers',
  checksum,
  entrants: {
    floor: () => callers(handler),
    millrace: () => callers((message) => retry(() => handler(message), { attempts: 3 })),
  },
  peers: {
    async cockatiel() {
      const { handleAll, retry } = await import('cockatiel');
      const policy = retry(handleAll, { maxAttempts: 2 });
      return callers((message) => policy.execute(() => handler(message)));
    },
    async 'p-retry'() {
      const pRetry = (await import('p-retry')).default;
      return callers((message) => pRetry(() => handler(message), { retries: 2 }));
    },
  },
  targets: [faster('millrace', 1, FASTEST_PEER)],
};
