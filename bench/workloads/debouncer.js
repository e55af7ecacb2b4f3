import { Debouncer } from '../millrace.js';
import { handler } from '../support/callers.js';
import { checksumOf, inOrder } from '../support/checksum.js';

/** Each burst waits for a real timer. A burst is this long so that the calls, and not that wait, are what is measured. */
const BURST = 10_000;
const DELAY = 1;

/** `call(message)` must give what `handler` gives for the last message of its burst. */
const bursts = (call) => async (count) => {
  let sum = 0;
  for (let first = 0; first < count; first += BURST) {
    const replies = [];
    for (let i = first; i < Math.min(first + BURST, count); i++) replies.push(call(i));
    for (const reply of await Promise.all(replies)) sum = inOrder(sum, reply);
  }
  return sum;
};

export default {
  title: 'A debounced call, in bursts of 10,000 on one key',
  checksum: (count) => checksumOf(inOrder, (i) => Math.min(i - (i % BURST) + BURST, count))(count),
  entrants: {
    millrace() {
      const debouncer = new Debouncer({ delay: DELAY });
      return bursts((message) => debouncer.run('key', () => handler(message)));
    },
  },
  peers: {
    'p-debounce': async () => bursts((await import('p-debounce')).default(handler, DELAY)),
  },
};
