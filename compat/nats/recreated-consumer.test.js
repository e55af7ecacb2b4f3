// millrace/nats when an operator rewinds the consumer during a job. From version 2.10, the server then never answers the
// acknowledgement of that job, unless the consumer has delivered the job again.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { startBroker, until } from './broker.js';
import { Deferred, pipeline } from './millrace.js';
import { AN_HOUR, ignore, range, start } from './runs.js';
import { current, describeOnEachServer } from './versions.js';

const JOBS = 300;
/** This job is far into the stream, so a worker that waited for its second delivery would be stalled for minutes. */
const SLOW_JOB = 280;

async function recreate(broker) {
  await broker.manager.consumers.delete('jobs', 'workers');
  await broker.addConsumer();
}

const reset = (broker) => broker.manager.consumers.reset('jobs', 'workers', 1);

/** Starts a worker, and waits until it is in the slow job and has no room for more messages. */
async function startSlowJob(t, program) {
  const broker = await startBroker(t, program, { jobs: JOBS, ackWait: AN_HOUR });
  const slowJob = new Deferred();
  const doneAfterwards = new Set();
  let hasStarted = false;
  async function work(message) {
    const job = message.json();
    if (hasStarted) doneAfterwards.add(job);
    else if (job === SLOW_JOB) {
      hasStarted = true;
      await slowJob.promise;
      doneAfterwards.add(job);
    }
  }
  const worker = await start(broker, (source) => pipeline(source).forEach(work), { prefetch: 4 });
  await until(async () => hasStarted && (await broker.info()).ack_floor.stream_seq === SLOW_JOB);
  return { broker, worker, slowJob, doneAfterwards };
}

await describeOnEachServer('fromJetStream', { concurrency: true }, (server) => {
  // The oldest server has no request that resets a consumer.
  const rewinds = server === current ? { recreated: recreate, reset } : { recreated: recreate };

  for (const [rewound, rewind] of Object.entries(rewinds)) {
    void it(`does every job again after the consumer is ${rewound} during a job`, async (t) => {
      const { broker, worker, slowJob, doneAfterwards } = await startSlowJob(t, server.program);
      await rewind(broker);
      slowJob.resolve();
      await worker.finish();
      assert.deepEqual(doneAfterwards, new Set(range(JOBS)));
    });

    void it(`stops without an error after the consumer is ${rewound} during a job`, async (t) => {
      const { broker, worker, slowJob, doneAfterwards } = await startSlowJob(t, server.program);
      await rewind(broker);
      worker.stop.abort();
      slowJob.resolve();
      await worker.run;
      assert.ok(doneAfterwards.has(SLOW_JOB));
    });
  }

  void it('does not let a job of a deleted stream acknowledge the new job with its sequence number', async (t) => {
    const broker = await startBroker(t, server.program, { jobs: 1, ackWait: AN_HOUR });
    const [oldJob, started] = [new Deferred(), new Set()];
    async function work(message) {
      started.add(message.json());
      if (message.json() === 0) await oldJob.promise;
      else throw new Error('This job is skipped.');
    }
    const use = (source) => pipeline(source).forEach(work, { concurrency: 2, onError: ignore });
    const worker = await start(broker, use, { onSkipped: () => AN_HOUR });
    await until(() => started.has(0));

    await broker.manager.streams.delete('jobs');
    await broker.manager.streams.add({ name: 'jobs', subjects: ['jobs'] });
    await broker.addConsumer();
    await broker.publish(1);
    await until(() => started.has(1));
    oldJob.resolve();
    worker.stop.abort();
    await worker.run;
    assert.equal(await broker.isDrained(), false);
  });
});
