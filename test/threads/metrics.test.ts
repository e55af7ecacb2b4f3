import { reportMetrics } from 'millrace/otel';
import { expect, it } from 'vitest';
import { createMeter, TEMPORALITIES } from '../support/metrics.js';
import { startThreads } from '../support/threads.js';

it.each(TEMPORALITIES)(
  'keeps its counters when a thread is replaced, with %s temporality',
  async (temporality) => {
    const { meter, collect } = createMeter(temporality);
    const { ref } = startThreads({ onRestart() {} });
    using _ = reportMetrics(meter, { ref });
    await Promise.all([ref.echo(1), ref.echo(2)]);
    expect(await collect()).toMatchObject({ 'task.handled': 2, 'actor.restarts': 0 });
    await expect(ref.die('exits')).rejects.toMatchObject({ code: 'ERR_THREAD_DIED' });
    await ref.echo(3);
    expect(await collect()).toMatchObject({ 'task.handled': 4, 'task.failed': 1, 'actor.restarts': 1 });
  },
);
