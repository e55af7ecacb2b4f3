import actor from './actor.js';
import buffered from './channel-1024.js';
import rendezvous from './channel-0.js';
import pipeline from './pipeline.js';
import semaphore from './semaphore.js';

const COUNT = 32_000;
const rows = { 'channel-1024': buffered, 'channel-0': rendezvous, actor, semaphore, pipeline };

export default {
  title: 'Bytes allocated for each item',
  unit: 'bytes',
  rounds: 1,
  // A young generation large enough that nothing is collected during the count.
  nodeFlags: ['--expose-gc', '--min-semi-space-size=128', '--max-semi-space-size=128'],
  async measure({ run, checksum }) {
    for (let i = 0; i < 10; i++) await run(COUNT);
    globalThis.gc();
    const before = process.memoryUsage().heapUsed;
    const result = await run(COUNT);
    const allocated = process.memoryUsage().heapUsed - before;
    if (result !== checksum(COUNT)) throw new Error('Wrong result');
    return allocated / COUNT;
  },
  entrants: Object.fromEntries(
    Object.entries(rows).flatMap(([row, { entrants, checksum }]) =>
      ['floor', 'millrace'].map((name) => [
        `${name} ${row}`,
        async () => ({ run: await entrants[name](), checksum }),
      ]),
    ),
  ),
  targets: [],
};
