import { costsAtMost } from '../harness/targets.js';
import { Channel, merge, pipeline } from '../millrace.js';
import { numbers } from '../support/loops.js';
import { heapUsed } from '../support/memory.js';

const SAMPLES = 20;

async function* silent() {
  yield await new Promise(() => {});
}

async function wrap(id) {
  return { id };
}

const chains = {
  plain: (count) => pipeline(numbers(count)).map(wrap, { concurrency: 8 }),
  'new keys': (count) => pipeline(numbers(count)).map(wrap, { concurrency: 8, key: (id) => id }),
  merged: (count) =>
    pipeline(merge(numbers(count), silent(), new Channel()))
      .take(count)
      .map(wrap, { concurrency: 8 }),
};

export default {
  title: 'Peak live heap of a pipeline whose consumer is slower than its source',
  unit: 'KB',
  rounds: 1,
  nodeFlags: ['--expose-gc'],
  // Sampled after a collection: the raw peak would show when V8 chose to collect, not what the pipeline holds.
  async measure({ chain, count }) {
    let [peak, seen] = [0, 0];
    for await (const batch of chain(count).buffer(1000).batch({ size: 100 })) {
      if (batch[0].id !== seen) throw new Error(`Wrong item at ${seen}`);
      seen += batch.length;
      if (seen % (count / SAMPLES) === 0) peak = Math.max(peak, await heapUsed());
      else await new Promise(setImmediate);
    }
    if (seen !== count) throw new Error(`Got ${seen} of ${count} items`);
    return peak / 1024;
  },
  entrants: Object.fromEntries(
    Object.entries(chains).flatMap(([name, chain]) =>
      [1, 10].map((millions) => [`millrace ${name} ${millions}M`, () => ({ chain, count: millions * 1e6 })]),
    ),
  ),
  targets: Object.keys(chains).map((name) => costsAtMost(`millrace ${name} 10M`, 1.1, `millrace ${name} 1M`)),
};
