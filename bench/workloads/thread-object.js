import { faster, FASTEST_PEER } from '../harness/targets.js';
import { callers, checksum } from '../support/callers.js';
import { PEERS, setUps } from '../support/threads/clients.js';

const runWith = (client) =>
  callers(async (id) => (await client.addOneTo({ id, name: 'an order', urgent: false })).id);

export default {
  title: 'A call to a thread, a small object each way, 64 callers',
  checksum,
  entrants: setUps(['millrace'], runWith),
  peers: setUps(PEERS, runWith),
  targets: [faster('millrace', 3, FASTEST_PEER)],
};
