import { faster, FASTEST_PEER } from '../harness/targets.js';
import { Pool } from '../millrace.js';
import { callers, checksum, handler } from '../support/callers.js';
import { checkLimit } from '../support/limit.js';

const MAX = 8;
const create = async () => ({ query: handler });
const destroy = async () => {};

async function race(use) {
  await checkLimit(MAX, use);
  return callers((message) => use((connection) => connection.query(message)));
}

export default {
  title: `Pool of ${MAX}, 64 callers, one async call on each loan`,
  checksum,
  entrants: {
    floor: () => callers(handler),
    millrace() {
      const pool = new Pool(create, { max: MAX, destroy });
      return race((task) => pool.run(task));
    },
    'millrace acquire'() {
      const pool = new Pool(create, { max: MAX, destroy });
      return race(async (task) => {
        const lease = await pool.acquire();
        try {
          return await task(lease.value);
        } finally {
          lease.release();
        }
      });
    },
  },
  peers: {
    async 'generic-pool'() {
      const pool = (await import('generic-pool')).createPool({ create, destroy }, { max: MAX });
      return race((task) => pool.use(task));
    },
    // It has no `use`, and its timeout on each acquire cannot be turned off.
    async tarn() {
      const pool = new (await import('tarn')).Pool({ create, destroy, min: 0, max: MAX });
      return race(async (task) => {
        const connection = await pool.acquire().promise;
        try {
          return await task(connection);
        } finally {
          pool.release(connection);
        }
      });
    },
  },
  targets: [faster('millrace', 1.5, FASTEST_PEER), faster('millrace acquire', 1.5, FASTEST_PEER)],
};
