import { costsAtMost } from '../harness/targets.js';
import { KeyedLimiter, sleep } from '../millrace.js';
import { callers, checksum, handler } from '../support/callers.js';
import { heapUsed } from '../support/memory.js';

const INTERVAL = 20;
const variants = { lock: undefined, rate: { rate: { limit: 5, interval: INTERVAL } } };

export default {
  title: 'Heap after a KeyedLimiter has seen this many keys, and their rates have recovered',
  unit: 'KB',
  rounds: 1,
  nodeFlags: ['--expose-gc'],
  async measure({ options, keys }) {
    const limiter = new KeyedLimiter(options);
    const sum = await callers((i) => limiter.run(`key ${i}`, () => handler(i)))(keys);
    if (sum !== checksum(keys)) throw new Error(`Wrong result for ${keys} keys`);
    await sleep(5 * INTERVAL);
    const bytes = await heapUsed();
    // Only now: `stats` forgets keys too, and the limiter has to be alive during the measurement.
    if (limiter.stats().keys > 0) throw new Error(`Wrong result: ${limiter.stats().keys} keys are left`);
    return bytes / 1024;
  },
  entrants: Object.fromEntries(
    Object.entries(variants).flatMap(([name, options]) => [
      [`millrace ${name} 100k`, () => ({ options, keys: 100_000 })],
      [`millrace ${name} 1M`, () => ({ options, keys: 1_000_000 })],
    ]),
  ),
  targets: Object.keys(variants).map((name) =>
    costsAtMost(`millrace ${name} 1M`, 1.1, `millrace ${name} 100k`),
  ),
};
