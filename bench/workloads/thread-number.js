import { faster, FASTEST_PEER } from '../harness/targets.js';
import { callers, checksum } from '../support/callers.js';
import { PEERS, setUps } from '../support/threads/clients.js';

const runWith = (client) => callers((number) => client.addOne(number));

export default {
  title: 'A call to a thread, a number each way, 64 callers',
  checksum,
  entrants: setUps(['millrace'], runWith),
  peers: setUps(PEERS, runWith),
  targets: [faster('millrace', 3, FASTEST_PEER)],
};
