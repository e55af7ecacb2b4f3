import { CHEAP_SIGNAL } from '../harness/targets.js';
import { channelRace } from '../support/channel-race.js';
import { nodeStream, webStream } from '../support/channels.js';
import { inOrder } from '../support/checksum.js';

/** A reader is faster than the stream's own iterator. */
async function readAll(stream) {
  const reader = stream.getReader();
  let sum = 0;
  for (let step = await reader.read(); !step.done; step = await reader.read()) sum = inOrder(sum, step.value);
  return sum;
}

const { checksum, entrants, peers, race } = channelRace({ capacity: 1024, loops: 1 });

export default {
  title: 'Channel, 1 sender, 1 receiver, capacity 1,024',
  row: 1,
  checksum,
  entrants,
  peers: {
    ...peers,
    'node:stream': async () => race(await nodeStream()),
    'web streams': () => race(webStream(), readAll),
  },
  targets: [CHEAP_SIGNAL],
};
