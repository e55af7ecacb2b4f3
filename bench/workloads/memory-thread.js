import { costsAtMost } from '../harness/targets.js';
import { controlOf } from '../millrace.js';
import { heapUsed } from '../support/memory.js';
import { clients } from '../support/threads/clients.js';

const SAMPLES = 10;
const SIDES = ['caller', 'thread'];
const COUNTS = { '100k': 100_000, '1M': 1_000_000 };

export default {
  title: 'Peak live heap on each side, while one caller tells a slower thread as fast as it may',
  unit: 'KB',
  rounds: 1,
  nodeFlags: ['--expose-gc'],
  async measure({ side, count }) {
    const ref = await clients.millrace(1, { concurrent: ['heap'] });
    const { tell, stats, stop } = controlOf(ref);
    let peak = 0;
    for (let id = 1; id <= count; id++) {
      await tell.churn(id, 3000);
      if (id % (count / SAMPLES) === 0)
        peak = Math.max(peak, await (side === 'caller' ? heapUsed() : ref.heap()));
    }
    await stop();
    if (stats().handled < count || stats().failed > 0) throw new Error(JSON.stringify(stats()));
    return peak / 1024;
  },
  entrants: Object.fromEntries(
    SIDES.flatMap((side) =>
      Object.entries(COUNTS).map(([name, count]) => [`millrace ${side} ${name}`, () => ({ side, count })]),
    ),
  ),
  targets: SIDES.map((side) => costsAtMost(`millrace ${side} 1M`, 1.1, `millrace ${side} 100k`)),
};
