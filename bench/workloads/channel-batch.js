import { CHEAP_SIGNAL } from '../harness/targets.js';
import { Channel } from '../millrace.js';
import { checksumOf, inOrder } from '../support/checksum.js';

const CAPACITY = 1024;
const BATCH = 256;

async function sendAll(channel, count, options) {
  for (let i = 0; i < count; i++) if (!channel.trySend(i)) await channel.send(i, options);
}

async function receiveAll(channel, count, options) {
  let sum = 0;
  for (let received = 0; received < count;) {
    const items = await channel.receiveMany(BATCH, options);
    for (const item of items) sum = inOrder(sum, item);
    received += items.length;
  }
  return sum;
}

const race = (open, options) => async (count) => {
  const channel = open(count);
  const [sum] = await Promise.all([receiveAll(channel, count, options), sendAll(channel, count, options)]);
  return sum;
};

/** Holds nothing, but has both loops wait once for each batch. */
function bareChannel(count) {
  let next = 0;
  return {
    trySend: (item) => item % BATCH !== 0,
    send: () => Promise.resolve(),
    receiveMany(max) {
      const items = new Array(Math.min(max, count - next));
      for (let i = 0; i < items.length; i++) items[i] = next++;
      return Promise.resolve(items);
    },
  };
}

const open = () => new Channel({ capacity: CAPACITY });

export default {
  title: 'trySend with receiveMany(256), capacity 1,024',
  checksum: checksumOf(inOrder),
  entrants: {
    floor: () => race(bareChannel),
    millrace: () => race(open),
    'millrace + signal': () => race(open, { signal: new AbortController().signal }),
  },
  peers: {
    async 'Effect Queue'() {
      const { Effect, Queue } = await import('effect');
      function* offerEach(queue, count) {
        for (let i = 0; i < count; i++) if (!Queue.offerUnsafe(queue, i)) yield* Queue.offer(queue, i);
      }
      function* takeBatches(queue, count) {
        let sum = 0;
        for (let received = 0; received < count;) {
          const items = yield* Queue.takeBetween(queue, 1, BATCH);
          for (const item of items) sum = inOrder(sum, item);
          received += items.length;
        }
        return sum;
      }
      return async (count) => {
        const queue = await Effect.runPromise(Queue.bounded(CAPACITY));
        const fibers = [takeBatches, offerEach].map((loop) => Effect.gen(() => loop(queue, count)));
        const [sum] = await Effect.runPromise(Effect.all(fibers, { concurrency: 2 }));
        return sum;
      };
    },
  },
  targets: [CHEAP_SIGNAL],
};
