import { faster, FASTEST_PEER } from '../harness/targets.js';
import { PEERS, setUps } from '../support/threads/clients.js';

const runWith = (client) => async (count) => {
  let number = 0;
  for (let calls = 0; calls < count; calls++) number = await client.addOne(number);
  return number;
};

export default {
  title: 'A call to a thread, one caller that awaits each reply',
  checksum: (count) => count,
  entrants: setUps(['millrace'], runWith),
  peers: setUps(PEERS, runWith),
  targets: [faster('millrace', 1, FASTEST_PEER)],
};
