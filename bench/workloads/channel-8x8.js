import { CHEAP_SIGNAL } from '../harness/targets.js';
import { channelRace } from '../support/channel-race.js';

const { checksum, entrants, peers } = channelRace({ capacity: 64, loops: 8 });

export default {
  title: 'Channel, 8 senders, 8 receivers, capacity 64',
  row: 3,
  checksum,
  entrants,
  peers,
  targets: [CHEAP_SIGNAL],
};
