// The workloads of a batcher, which differ in whether the callers fill a batch.
import { Batcher } from '../millrace.js';
import { CALLERS, callers, checksum, handler } from './callers.js';
import { sideBySide } from './loops.js';

/** `open(load)` gives the function that makes one call. */
async function race(size, open) {
  let largest = 0;
  const call = open(async (messages) => {
    largest = Math.max(largest, messages.length);
    return messages.map((message) => message + 1);
  });
  await sideBySide(CALLERS, call);
  const expected = Math.min(size, CALLERS);
  if (largest !== expected) throw new Error(`Wrong result: batches of ${largest}, expected ${expected}`);
  return callers(call);
}

export const batcher = (size) => ({
  title: `Batches of at most ${size}, ${CALLERS} callers`,
  checksum,
  entrants: {
    floor: () => callers(handler),
    millrace: () =>
      race(size, (load) => {
        // dataloader puts no limit on the batches in progress.
        const loader = new Batcher(load, { size, concurrency: Infinity });
        return (message) => loader.call(message);
      }),
  },
  peers: {
    async dataloader() {
      const { default: DataLoader } = await import('dataloader');
      return race(size, (load) => {
        const loader = new DataLoader(load, { cache: false, maxBatchSize: size });
        return (message) => loader.load(message);
      });
    },
  },
});
