import { costsAtMost } from '../harness/targets.js';
import { ActorMap, pipeline, waitUntil } from '../millrace.js';
import { heapUsed } from '../support/memory.js';
import { numbers } from '../support/loops.js';

export default {
  title: 'Heap after an ActorMap has seen this many keys, and they have gone idle',
  unit: 'KB',
  rounds: 1,
  nodeFlags: ['--expose-gc'],
  async measure(keys) {
    let disposed = 0;
    const map = new ActorMap((key) => ({ key: () => key, [Symbol.dispose]: () => disposed++ }), {
      idleTimeout: 1,
    });
    await pipeline(numbers(keys)).forEach((key) => map.get(key).key(), { concurrency: 100 });
    await waitUntil(() => disposed === keys, { interval: 10, timeout: 10_000 });
    const bytes = await heapUsed();
    // After the measurement, so that the map is alive during it.
    await map.stop();
    return bytes / 1024;
  },
  entrants: { 'millrace 50k': () => 50_000, 'millrace 500k': () => 500_000 },
  targets: [costsAtMost('millrace 500k', 1.1, 'millrace 50k')],
};
