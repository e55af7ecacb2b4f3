import { sideBySide } from './loops.js';

/** Throws unless `run(task)` lets exactly `limit` tasks run at once, which a timed loop's checksum cannot show. */
export async function checkLimit(limit, run) {
  let held = 0;
  let peak = 0;
  await sideBySide(8 * limit, () =>
    run(async () => {
      peak = Math.max(peak, ++held);
      await new Promise(setImmediate);
      held--;
    }),
  );
  if (peak !== limit) throw new Error(`Wrong result: ${peak} holders at once, expected ${limit}`);
}
