import { costsAtMost } from '../harness/targets.js';
import { Deferred, pipeline, track } from '../millrace.js';
import { numbers } from '../support/loops.js';
import { heapUsed } from '../support/memory.js';

const SAMPLES = 20;

export default {
  title: 'Peak live heap of a tracked pipeline, with all items flowing or the first one stuck',
  unit: 'KB',
  rounds: 1,
  nodeFlags: ['--expose-gc'],
  async measure({ stuck, count }) {
    const othersDone = new Deferred();
    let [peak, seen, settled, checkpoint] = [0, 0, 0, -1];
    const source = track(numbers(count), {
      onSettled: () => settled++,
      onCheckpoint: (_, index) => void (checkpoint = index),
    });
    await pipeline(source)
      .map(async (id) => (stuck && id === 0 && (await othersDone.promise), { id }), {
        concurrency: 8,
        ordered: false,
      })
      .forEach(async () => {
        if (++seen % (count / SAMPLES) === 0) peak = Math.max(peak, await heapUsed());
        if (seen === count - 1) othersDone.resolve();
      });
    if (settled !== count || checkpoint !== count - 1)
      throw new Error(`${settled} settled, up to ${checkpoint}`);
    return peak / 1024;
  },
  entrants: Object.fromEntries(
    ['flowing', 'stuck'].flatMap((name) =>
      [1, 10].map((millions) => [
        `millrace ${name} ${millions}M`,
        () => ({ stuck: name === 'stuck', count: millions * 1e6 }),
      ]),
    ),
  ),
  targets: ['flowing', 'stuck'].map((name) =>
    costsAtMost(`millrace ${name} 10M`, 1.1, `millrace ${name} 1M`),
  ),
};
