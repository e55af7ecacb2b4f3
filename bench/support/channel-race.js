// The entrants of the channel workloads, which differ only in capacity and in how many loops are at each end.
import { Channel } from '../millrace.js';
import { asyncChannel, repeater } from './channels.js';
import { anyOrder, checksumOf, inOrder, total } from './checksum.js';
import { bareIterator, sideBySide } from './loops.js';

function openChannel(capacity) {
  const channel = new Channel({ capacity });
  return { send: (item) => channel.send(item), close: () => channel.close(), receiver: channel };
}

/** `loops` senders and as many receivers. `race` makes an entrant of any adapter like those in channels.js. */
export function channelRace({ capacity, loops }) {
  const fold = loops === 1 ? inOrder : anyOrder;

  async function sendAll(send, first, count) {
    for (let i = first; i < count; i += loops) await send(i);
  }

  async function receiveAll(receiver) {
    let sum = 0;
    for await (const item of receiver) sum = fold(sum, item);
    return sum;
  }

  const takeEach = (take) => async (channel, first, count) => {
    let sum = 0;
    for (let i = first; i < count; i += loops) sum = fold(sum, await take(channel));
    return sum;
  };

  function race(open, receive = receiveAll) {
    return async (count) => {
      const { send, close, receiver } = open(capacity);
      const [sums] = await Promise.all([
        sideBySide(loops, (id) => receive(receiver, id, count)),
        sideBySide(loops, (id) => sendAll(send, id, count)).then(close),
      ]);
      return total(sums);
    };
  }

  const entrants = {
    floor: () =>
      race(
        () => ({ send: () => Promise.resolve(), close() {} }),
        (_, id, count) => receiveAll(bareIterator(id, count, loops)),
      ),

    millrace: () => race(openChannel),
    'millrace receive()': () =>
      race(
        openChannel,
        takeEach((channel) => channel.receive()),
      ),

    'millrace + signal'() {
      const { signal } = new AbortController();
      return race(
        () => {
          const channel = new Channel({ capacity });
          return {
            send: (item) => channel.send(item, { signal }),
            close: () => channel.close(),
            receiver: channel,
          };
        },
        (channel) => receiveAll(channel.values({ signal })),
      );
    },
  };

  const peers = {
    // Fibers from end to end, with no promise for each item. whileLoop is faster than Effect.gen.
    async 'Effect Queue'() {
      const { Effect, Queue } = await import('effect');
      function repeat(i, count, body, onResult) {
        return Effect.whileLoop({
          while: () => i < count,
          body: () => body(i),
          step(result) {
            i += loops;
            onResult?.(result);
          },
        });
      }
      return async (count) => {
        const queue = await Effect.runPromise(Queue.bounded(capacity));
        const take = Queue.take(queue);
        let sum = 0;
        const fibers = Array.from({ length: loops }, (_, id) => [
          repeat(
            id,
            count,
            () => take,
            (item) => (sum = fold(sum, item)),
          ),
          repeat(id, count, (item) => Queue.offer(queue, item)),
        ]);
        await Effect.runPromise(Effect.all(fibers.flat(), { concurrency: 'unbounded' }));
        return sum;
      };
    },

    // Both of its ways, because its iterator is a compiled-down generator and far slower than get().
    'async-channel get()': async () =>
      race(
        await asyncChannel(),
        takeEach((channel) => channel.get()),
      ),
    'async-channel': async () => race(await asyncChannel()),

    Repeater: async () => race(await repeater()),
  };

  return { checksum: checksumOf(fold), entrants, peers, race };
}
