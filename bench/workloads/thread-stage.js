import { faster } from '../harness/targets.js';
import { pipeline } from '../millrace.js';
import { setUps } from '../support/threads/clients.js';
import * as tasks from '../support/threads/tasks.js';

/** About 20 µs on the machine of docs/performance.md. The row "main thread" shows what it is on this one. */
const ROUNDS = 6000;

const runWith = (client) => (count) =>
  pipeline(Array(count).keys())
    .map((id) => client.churn(id, ROUNDS), { concurrency: 256 })
    .reduce((sum, result) => sum + result, 0);

export default {
  title: 'A pipeline stage of 20 µs tasks on a pool of two threads',
  checksum: (count) => (count * (count + 1)) / 2,
  entrants: setUps(['millrace'], runWith, 2),
  peers: { 'main thread': () => runWith(tasks), ...setUps(['piscina'], runWith, 2) },
  targets: [faster('millrace', 1, 'main thread'), faster('millrace', 1.5, 'piscina')],
};
