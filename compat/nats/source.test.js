// millrace/nats against a real server and the real client, one behaviour at a time.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { nanos } from '@nats-io/transport-node';
import { startBroker, until } from './broker.js';
import { Deferred, fromJetStream, PauseTokenSource, pipeline, sleep } from './millrace.js';
import { AN_HOUR, deliveries, holds, ignore, range, start } from './runs.js';
import { describeOnEachServer } from './versions.js';

const ACK_WAIT = 2000;
const boom = new Error('boom');

const stuck = (source) => pipeline(source).forEach((_, { signal }) => sleep(Infinity, { signal }));
const idle = (source) => pipeline(source).forEach(ignore);

await describeOnEachServer('fromJetStream', { concurrency: 3 }, ({ program }) => {
  const SLOW = {
    'in a job': (source, held) => pipeline(source).forEach(() => held),
    'in a batch': (source) =>
      pipeline(source)
        .batch({ size: 100, maxWait: 3 * ACK_WAIT })
        .forEach(ignore),
    'in a pause'(source, held) {
      const pause = new PauseTokenSource();
      void held.then(() => pause.resume());
      return pipeline(source, { pause: pause.token })
        .tap(({ seq }) => seq === 1 && void pause.pause())
        .forEach(ignore);
    },
  };
  const cases = Object.entries(SLOW).map(([where, use]) => ({ where, use, config: { ackWait: ACK_WAIT } }));
  cases.push({
    where: 'under backoff',
    use: SLOW['in a job'],
    config: { backoff: [nanos(ACK_WAIT)], max_deliver: 5 },
  });
  for (const { where, use, config } of cases) {
    void it(`prevents the redelivery of a message that waits for three times ack_wait ${where}`, async (t) => {
      const broker = await startBroker(t, program, { jobs: 20, ...config });
      const held = new Deferred();
      const worker = await start(broker, (source) => use(source, held.promise));
      await holds(broker, 20);
      // The rival always has a pull open, so it would receive any redelivery.
      const rival = await start(broker, (source) => pipeline(source).toArray());
      await sleep(3 * ACK_WAIT);
      held.resolve();
      await worker.finish();
      assert.deepEqual([await rival.finish(), await deliveries(broker)], [[], 20]);
    });
  }

  void it('keeps a consumer with inactive_threshold alive while the worker is full', async (t) => {
    const threshold = 5000;
    const config = { ackWait: AN_HOUR, inactive_threshold: nanos(threshold) };
    const broker = await startBroker(t, program, { jobs: 10, ...config });
    const held = new Deferred();
    const worker = await start(broker, (source) => pipeline(source).forEach(() => held.promise), {
      prefetch: 2,
    });
    await sleep(2 * threshold);
    const { num_waiting, num_ack_pending } = await broker.info();
    assert.deepEqual(
      { openPulls: num_waiting, isHolding: num_ack_pending > 0 },
      { openPulls: 0, isHolding: true },
    );
    held.resolve();
    await worker.finish();
    assert.equal(await deliveries(broker), 10);
  });

  void it('backs off from a message that always fails, and does the rest meanwhile', async (t) => {
    const broker = await startBroker(t, program, { jobs: 1000 });
    const attempts = [];
    const done = [];
    const work = ({ seq }) => {
      if (seq > 1) return done.push(seq);
      attempts.push({ at: performance.now(), done: done.length });
      throw boom;
    };
    const worker = await start(broker, (source) => pipeline(source).forEach(work, { onError: ignore }), {
      onSkipped: ({ info }) => (info.deliveryCount === 3 ? 'discard' : undefined),
    });
    await worker.finish();
    const [first, second, third] = attempts;
    assert.deepEqual([attempts.length, done.length, await deliveries(broker)], [3, 999, 1002]);
    assert.ok(second.at - first.at > 990 && third.at - second.at > 1990, JSON.stringify(attempts));
    assert.ok(second.done > 0);
  });

  void it('holds no more than prefetch allows when the worker is slow or stalled', async (t) => {
    const broker = await startBroker(t, program, { jobs: 500 });
    const seen = [];
    const work = async ({ seq }) => {
      // Longer than a pull and its heartbeats.
      await sleep(seq === 1 ? 2500 : 1);
      seen.push((await deliveries(broker)) - (seq - 1));
    };
    const worker = await start(broker, (source) => pipeline(source).forEach(work), { prefetch: 10 });
    await worker.finish();
    t.diagnostic(`it held at most ${Math.max(...seen)}`);
    assert.ok(Math.max(...seen) <= 11);
  });

  void it('asks for no more large messages than the server will buffer', async (t) => {
    const broker = await startBroker(t, program);
    const data = new Uint8Array(1e6);
    for (let count = 0; count < 200; count++) await broker.js.publish('jobs', data);
    await (await start(broker, idle)).finish();
    assert.equal(await deliveries(broker), 200);
  });

  void it('ignores a second delivery of a held message, and acknowledges both deliveries together', async (t) => {
    const broker = await startBroker(t, program, { jobs: 2 });
    const held = new Deferred();
    const seen = [];
    async function work({ seq, redelivered }) {
      seen.push(seq);
      await held.promise;
      if (seq === 2 && !redelivered) throw boom;
    }
    const use = (source) => pipeline(source).forEach(work, { concurrency: 8, onError: ignore });
    const worker = await start(broker, use, { onSkipped: () => 0 });
    await holds(broker, 2);
    // The worker renews too seldom for this.
    await broker.manager.consumers.update('jobs', 'workers', { ack_wait: nanos(200) });
    await until(async () => (await deliveries(broker)) >= 4);
    await broker.manager.consumers.update('jobs', 'workers', { ack_wait: nanos(600_000) });
    await sleep(500);
    assert.deepEqual(seen, [1, 2]);
    held.resolve();
    await worker.finish();
    assert.deepEqual(seen, [1, 2, 2]);
  });

  void it('acknowledges filtered messages, within max_ack_pending and max_batch', async (t) => {
    const broker = await startBroker(t, program, { jobs: 500, max_ack_pending: 20, max_batch: 7 });
    const worker = await start(broker, (source) =>
      pipeline(source)
        .map((message) => message.json())
        .filter((job) => job % 2 === 0)
        .toArray(),
    );
    assert.deepEqual(
      await worker.finish(),
      range(250).map((half) => half * 2),
    );
  });

  void it('returns the unfinished messages when a run fails, at the cost of one delivery', async (t) => {
    const broker = await startBroker(t, program, { jobs: 50, ackWait: AN_HOUR });
    const failing = await start(broker, (source) =>
      pipeline(source).forEach(({ seq }) => seq > 10 && holds(broker, 40).then(() => Promise.reject(boom))),
    );
    await assert.rejects(failing.run, boom);
    await failing.connection.close();
    const next = await start(broker, (source) =>
      pipeline(source)
        .map(({ info }) => info.deliveryCount)
        .toArray(),
    );
    assert.deepEqual(await next.finish(), Array(40).fill(2));
  });

  void it('loses no message that is in transit when the run ends', async (t) => {
    const broker = await startBroker(t, program, { jobs: 2000, ackWait: AN_HOUR, max_ack_pending: 5000 });
    const done = [];
    const work = (source) => pipeline(source).tap(({ seq }) => done.push(seq));
    for (const count of [1, 130, 257])
      await (
        await start(broker, (source) => work(source).take(count).toArray())
      ).run;
    await (await start(broker, (source) => work(source).toArray())).finish();
    assert.deepEqual([done.length, new Set(done).size], [2000, 2000]);
  });

  void it('resends the acknowledgements that the client dropped while the server was down', async (t) => {
    const broker = await startBroker(t, program, { jobs: 30, ackWait: AN_HOUR });
    const [away, inside] = [new Deferred(), []];
    const work = async ({ seq }) => {
      inside.push(seq);
      await away.promise;
      if (seq === 5) throw boom;
    };
    const worker = await start(
      broker,
      (source) => pipeline(source).forEach(work, { concurrency: 20, onError: ignore }),
      {
        onSkipped: () => 'discard',
      },
    );
    await holds(broker, 30);
    await until(() => inside.length === 20);
    const statuses = worker.connection.status();
    await broker.servers[0].kill('SIGTERM');
    worker.stop.abort();
    away.resolve();
    // Each attempt to reconnect empties the client's buffer.
    let attempts = 0;
    for await (const { type } of statuses) if (type === 'reconnecting' && ++attempts === 5) break;
    await broker.servers[0].start();
    await worker.run;
    const next = await start(broker, (source) =>
      pipeline(source)
        .map(({ seq }) => seq)
        .toArray(),
    );
    assert.deepEqual(
      await next.finish(),
      range(10).map((index) => index + 21),
    );
  });

  const LOSSES = {
    'its consumer is deleted': [
      ({ manager }) => manager.consumers.delete('jobs', 'workers'),
      /consumer not found/,
    ],
    'its stream is deleted': [({ manager }) => manager.streams.delete('jobs'), /stream not found/],
    'its connection is closed': [(_, connection) => connection.close(), /closed connection/],
    'its connection is drained': [(_, connection) => connection.drain(), /closed connection|draining/],
  };
  for (const [loss, [cause, message]] of Object.entries(LOSSES)) {
    for (const { state, use, jobs } of [
      { state: 'idle', use: idle, jobs: 0 },
      // The first three pulls bring this many messages, and leave too little room for another.
      { state: 'full', use: stuck, jobs: 32 + 64 + 128 },
    ]) {
      void it(`fails when ${loss} while it is ${state}`, async (t) => {
        const broker = await startBroker(t, program, { jobs, ackWait: ACK_WAIT });
        const worker = await start(broker, use);
        await (jobs > 0 ? holds(broker, jobs) : until(async () => (await broker.info()).num_waiting > 0));
        await cause(broker, worker.connection);
        await assert.rejects(worker.run, message);
      });
    }
  }

  void it('fails when it is not allowed to acknowledge', async (t) => {
    const serverConfig = `no_auth_user: worker
      authorization { users: [{ user: worker, password: none, permissions: { publish: { deny: "$JS.ACK.>" } } }] }`;
    const worker = await start(await startBroker(t, program, { jobs: 3, serverConfig }), idle);
    await assert.rejects(worker.run, /Permissions Violation/);
  });

  void it('refuses a consumer with unsuitable settings', async (t) => {
    const { js, manager } = await startBroker(t, program, { jobs: 1 });
    const add = (name, config) =>
      manager.consumers.add('jobs', { durable_name: name, ack_policy: 'explicit', ...config });
    for (const [name, config, message] of [
      ['all', { ack_policy: 'all' }, /ack_policy "explicit", got "all"/],
      ['none', { ack_policy: 'none' }, /ack_policy "explicit", got "none"/],
      ['once', { max_deliver: 1 }, /max_deliver above 1/],
      ['hasty', { max_expires: nanos(500) }, /max_expires of at least 1000 ms/],
    ]) {
      await add(name, config);
      await assert.rejects(idle(fromJetStream(await js.consumers.get('jobs', name))), message);
    }
    await assert.rejects(idle(fromJetStream(await js.consumers.get('jobs'))), /ordered consumer/);
    await add('push', { deliver_subject: 'pushed' });
    const push = await js.consumers.getPushConsumer('jobs', 'push');
    assert.throws(() => fromJetStream(push), /got a push consumer/);
  });
});
