import { CHEAP_SIGNAL, faster, FASTEST_PEER } from '../harness/targets.js';
import { channelRace } from '../support/channel-race.js';

const { checksum, entrants, peers } = channelRace({ capacity: 0, loops: 1 });

export default {
  title: 'Channel, 1 sender, 1 receiver, capacity 0',
  row: 2,
  checksum,
  entrants,
  peers,
  targets: [faster('millrace', 1, FASTEST_PEER), CHEAP_SIGNAL],
};
