import { costsAtMost } from '../harness/targets.js';
import { setUps } from '../support/threads/clients.js';

const TASKS = 100;
const msOf = (id) => (id % 13 === 5 ? 100 : 10);

export default {
  title: `${TASKS} tasks of 10 ms, one in 13 of them 100 ms, on a pool of two threads that is used to quick ones`,
  unit: 'ms',
  rounds: 3,
  async measure(client) {
    await Promise.all(Array.from({ length: 2000 }, (_, id) => client.addOne(id)));
    const start = performance.now();
    const results = await Promise.all(Array.from({ length: TASKS }, (_, id) => client.block(id, msOf(id))));
    if (results.some((result, id) => result !== id + 1)) throw new Error('A result went to the wrong caller');
    return performance.now() - start;
  },
  entrants: setUps(['millrace'], (client) => client, 2),
  peers: setUps(['piscina'], (client) => client, 2),
  targets: [costsAtMost('millrace', 1.1, 'piscina')],
};
