// Two worker processes share a JetStream consumer. One is killed mid-run, and every job still gets done.
import { type ChildProcess, fork } from 'node:child_process';
import { AckPolicy, jetstreamManager } from '@nats-io/jetstream';
import { connect, nanos } from '@nats-io/transport-node';
import { pipeline, type Scope, scope, waitUntil } from 'millrace';
import { NotInstalled, startServer } from './server.js';
import type { Report } from './worker.js';

const JOBS = 200;

function startWorker(
  s: Scope,
  address: string,
  workMs: number,
): { process: ChildProcess; reports: Report[] } {
  const worker = fork(new URL('worker.ts', import.meta.url), [address, String(workMs)]);
  const exited = new Promise((resolve) => worker.on('exit', resolve));
  const reports: Report[] = [];
  worker.on('message', (report: Report) => reports.push(report));
  s.own({
    async [Symbol.asyncDispose]() {
      worker.kill('SIGTERM');
      await exited;
    },
  });
  return { process: worker, reports };
}

async function run(s: Scope): Promise<void> {
  const { address } = s.own(await startServer());
  const connection = await connect({ servers: address });
  s.own({ [Symbol.asyncDispose]: () => connection.close() });
  const manager = await jetstreamManager(connection);
  await manager.streams.add({ name: 'jobs', subjects: ['jobs'] });
  await manager.consumers.add('jobs', {
    durable_name: 'workers',
    ack_policy: AckPolicy.Explicit,
    ack_wait: nanos(3000),
  });
  await pipeline(Array(JOBS).keys()).forEach((job) => manager.jetstream().publish('jobs', `${job}`), {
    concurrency: 16,
  });

  // The slow one has the whole stream to itself at first, so only its pipeline's bounds hold it back.
  const slow = startWorker(s, address, 300);
  await waitUntil(() => slow.reports.length >= 4, { interval: 10, signal: s.signal });
  const fast = startWorker(s, address, 30);
  await waitUntil(() => fast.reports.length >= 4, { interval: 10, signal: s.signal });
  slow.process.kill('SIGKILL');
  console.log(
    `Killed the slow worker after ${slow.reports.length} jobs. It held at most ${slow.reports.at(-1)?.mostHeld} at once.`,
  );

  await waitUntil(
    async () => {
      const { num_pending, num_ack_pending } = await manager.consumers.info('jobs', 'workers');
      return num_pending + num_ack_pending === 0;
    },
    { signal: s.signal },
  );
  const reports = [...slow.reports, ...fast.reports];
  const done = new Set(reports.map(({ job }) => job)).size;
  console.log(
    `${done} of ${JOBS} jobs done, ${reports.filter(({ redelivered }) => redelivered).length} of them after a redelivery.`,
  );
}

try {
  await scope(run, { timeout: 60_000 });
} catch (error) {
  if (!(error instanceof NotInstalled)) throw error;
  console.error(error.message);
  process.exitCode = 1;
}
