import { Channel, select } from '../millrace.js';
import { anyOrder, checksumOf } from '../support/checksum.js';
import { sideBySide } from '../support/loops.js';

const race = (width, capacity) => () => async (count) => {
  const channels = Array.from({ length: width }, () => new Channel({ capacity }));
  const cases = Object.fromEntries(channels.map((channel, id) => [`case${id}`, channel]));
  const sending = sideBySide(width, async (id) => {
    for (let i = id; i < count; i += width) await channels[id].send(i);
  });
  let sum = 0;
  for (let i = 0; i < count; i++) sum = anyOrder(sum, (await select(cases)).value);
  await sending;
  return sum;
};

/** One sender takes the channels in turn, and only after a reply, so that every select has to block. */
const blocking = (width) => () => async (count) => {
  const channels = Array.from({ length: width }, () => new Channel());
  const cases = Object.fromEntries(channels.map((channel, id) => [`case${id}`, channel]));
  let sum = 0;
  for (let i = 0; i < count; i++) {
    const won = select(cases);
    await channels[i % width].send(i);
    sum = anyOrder(sum, (await won).value);
  }
  return sum;
};

export default {
  title: 'select over 2 and 8 channels',
  checksum: checksumOf(anyOrder),
  entrants: {
    floor: () => async (count) => {
      let sum = 0;
      for (let i = 0; i < count; i++) sum = anyOrder(sum, await Promise.resolve(await Promise.resolve(i)));
      return sum;
    },
    'millrace 2 ready': race(2, 64),
    'millrace 8 ready': race(8, 64),
    'millrace 2 blocking': blocking(2),
    'millrace 8 blocking': blocking(8),
  },
  targets: [],
};
