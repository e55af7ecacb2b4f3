import { Watch } from '../millrace.js';
import { checksumOf, inOrder } from '../support/checksum.js';

/** `open(listener)` subscribes to a new value that starts at -1, and gives the function that sets it. */
const setting = (open) => (count) => {
  let sum = 0;
  const set = open((value) => {
    // A BehaviorSubject also gives a new subscriber its current value.
    if (value >= 0) sum = inOrder(sum, value);
  });
  for (let i = 0; i < count; i++) set(i);
  return sum;
};

export default {
  title: 'Set a watched value that has one subscriber',
  checksum: checksumOf(inOrder),
  entrants: {
    floor: () => setting((listener) => listener),
    millrace: () =>
      setting((listener) => {
        const watch = new Watch(-1);
        watch.subscribe(listener);
        return (value) => watch.set(value);
      }),
  },
  peers: {
    async 'rxjs BehaviorSubject'() {
      const { BehaviorSubject } = await import('rxjs');
      return setting((listener) => {
        const subject = new BehaviorSubject(-1);
        subject.subscribe(listener);
        return (value) => subject.next(value);
      });
    },
  },
};
