// millrace/nats in worker processes, while they and their servers come and go.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { startBroker, until } from './broker.js';
import { Fleet } from './fleet.js';
import { pipeline } from './millrace.js';
import { AN_HOUR } from './runs.js';
import { describeOnEachServer } from './versions.js';

const JOBS = 20_000;

/**
 * Has three workers do the jobs, and returns how many jobs were done twice. Each of `events` is called while the workers
 * are paused, and returns a function that causes a disruption once they are busy again.
 */
async function work(t, program, options, events) {
  const broker = await startBroker(t, program, { max_ack_pending: 10_000, ...options });
  const fleet = new Fleet(t, broker.addresses);
  const share = Math.floor(JOBS / (events.length + 1));
  let published = 0;
  async function publish(count) {
    const jobs = Array.from({ length: count }, () => published++);
    await pipeline(jobs).forEach(broker.publish, { concurrency: 256 });
  }
  await fleet.add(3);
  // The workers are paused while a share is published, so that each event finds them busy, however slow the machine is.
  const backlogs = [];
  for (const event of events) {
    const disrupt = await fleet.pauseDuring(() => publish(share).then(() => event(fleet, broker, publish)));
    await fleet.reach(published - share * 0.75);
    backlogs.push(published - fleet.tally().done);
    await disrupt();
  }
  t.diagnostic(`jobs still to do at each event: ${backlogs.join(', ')}`);
  await publish(JOBS - published);
  await fleet.reach(JOBS);
  await until(() => broker.isDrained());
  await fleet.stop();
  const { delivered } = await broker.info();
  const { done, duplicates } = fleet.tally();
  t.diagnostic(`${done} jobs done, with ${duplicates} duplicates, in ${delivered.consumer_seq} deliveries`);
  assert.equal(done, JOBS);
  return duplicates;
}

const replaceWorker = (signal) => (fleet) => () => Promise.all([fleet.end(signal), fleet.add()]);

const restartServer = (signal) => (_, broker) => async () => {
  await broker.servers[0].kill(signal);
  await broker.servers[0].start();
};

/** The leader comes back only once the other two have got some work done. */
const killLeader = (kind) => async (fleet, broker, publish) => {
  const leader = await broker.leaderOf(kind);
  return async () => {
    await leader.kill();
    const { done } = fleet.tally();
    await publish(1500);
    await fleet.reach(done + 1500);
    await leader.start();
  };
};

await describeOnEachServer('a fleet of workers', { concurrency: 1 }, ({ program }) => {
  const kill = replaceWorker('SIGKILL');

  void it('does every job, though workers are killed and the server is restarted', async (t) => {
    const events = [kill, restartServer('SIGTERM'), kill, restartServer('SIGKILL'), kill];
    await work(t, program, { ackWait: 3000 }, events);
  });

  void it('does every job on a cluster of three, though workers and the leaders are killed', async (t) => {
    const events = [kill, killLeader('stream'), kill, killLeader('consumer')];
    await work(t, program, { ackWait: 3000, nodes: 3 }, events);
  });

  void it('does no job twice in a rolling restart, and leaves no job to wait for ack_wait', async (t) => {
    const events = Array(6).fill(replaceWorker('SIGTERM'));
    assert.equal(await work(t, program, { ackWait: AN_HOUR }, events), 0);
  });
});
