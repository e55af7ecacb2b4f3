// The kafkajs recipe of docs/brokers.md, with kafkajs's real consumer on a fake broker and fake time.
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { sleep } from '../../dist/node/index.js';
import { FakeTopic, TOPIC, withGaps } from './fake-kafka.js';
import { consumerOf, FakeBroker } from './fake-kafkajs-cluster.js';
import { compile, recipeFor } from './recipes.js';
import { captureErrors, distinct, hang, MALFORMED, range, sorted, useFakeTime, watch } from './support.js';

const { start } = await import(compile(recipeFor('kafkajs')));

const outage = new Error('database is down');
const uneven = (order, signal) => sleep(100 * (7 - (order % 7)), { signal });

/** Starts a worker. It saves each order after `job` has returned, and sets a record aside after `store` has. */
async function setUp(t, partitions, { job = uneven, store = () => sleep(5000) } = {}) {
  captureErrors(t);
  const time = useFakeTime(t);
  const topic = new FakeTopic(t, partitions);
  const broker = new FakeBroker(topic);
  const consumer = await consumerOf(broker, topic);
  await start(
    consumer,
    async (order, { signal }) => {
      await job(order, signal);
      topic.handled.push(`${order}`);
    },
    async (record) => {
      await store();
      topic.handled.push(`${record.value}`);
    },
  );

  async function stop() {
    const stopping = watch(consumer.disconnect());
    await time.until(() => stopping.status === 'resolved');
  }
  const drain = () => time.until(() => topic.isDrained()).then(stop);
  const saved = () => sorted(topic.handled.map(Number));
  return { ...time, topic, broker, consumer, stop, drain, saved };
}

await describe('the kafkajs recipe', () => {
  for (const [offset, next] of [
    [41n, 42n],
    [9007199254740992n, 9007199254740993n],
    [9007199254740995n, 9007199254740996n],
  ]) {
    void it(`commits '${next}' after the record at '${offset}'`, async (t) => {
      const { topic, drain } = await setUp(t, [[[offset, 1]]]);
      await drain();
      assert.deepEqual(topic.committed, [next]);
    });
  }

  void it('commits each partition, across gaps, while orders finish out of order', async (t) => {
    const { topic, drain, saved } = await setUp(t, [withGaps(range(50)), withGaps(range(30, 50))]);
    await drain();
    assert.deepEqual([saved(), topic.committed], [range(80), [148n, 88n]]);
  });

  void it('stops in the middle of a batch, and commits exactly the orders that it saved', async (t) => {
    const { topic, until, stop, saved } = await setUp(t, [withGaps(range(500))]);
    await until(() => topic.committed[0] > 0n);
    await stop();

    const left = topic.read(0, topic.committed[0]).map(({ body }) => Number(body));
    assert.ok(left.length > 0);
    assert.deepEqual([...saved(), ...left], range(500));
  });

  void it('follows a seek without finishing the batch', async (t) => {
    const { topic, consumer, until, stop, saved } = await setUp(t, [withGaps(range(500))]);
    await until(() => topic.handled.length > 0);
    // A seek commits its own offset, which passes unfinished records on purpose.
    topic.commit = (partition, offset) => (topic.committed[partition] = offset);
    consumer.seek({ topic: TOPIC, partition: 0, offset: `${3 * 499}` });
    await until(() => saved().includes(499));
    await stop();
    assert.ok(!saved().includes(498));
  });

  void it('retries from the last checkpoint when save throws', async (t) => {
    const faults = [outage];
    async function job(order, signal) {
      await uneven(order, signal);
      if (order === 28 && faults.length > 0) throw faults.pop();
    }
    const { drain, saved } = await setUp(t, [withGaps(range(50))], { job });
    await drain();
    assert.deepEqual([faults, distinct(saved())], [[], range(50)]);
    assert.deepEqual(saved().slice(0, 10), range(10), 'The orders before the checkpoint are not repeated');
  });

  void it('commits a skipped record only after it is set aside', async (t) => {
    const { topic, drain } = await setUp(t, [withGaps([1, MALFORMED, 2])]);
    await drain();
    assert.deepEqual(topic.handled, ['2', '1', MALFORMED]);
  });

  void it('crashes before a skipped record that cannot be set aside', async (t) => {
    const options = { job() {}, store: () => sleep(1000).then(() => Promise.reject(outage)) };
    const { topic, consumer, until, stop } = await setUp(t, [withGaps([1, MALFORMED, 2])], options);
    let crash;
    consumer.on(consumer.events.CRASH, ({ payload }) => (crash = payload.error));
    await until(() => crash);
    await stop();
    assert.deepEqual([crash.cause, topic.committed], [outage, [1n]]);
  });

  void it('stays in the group during a job that is longer than the session timeout', async (t) => {
    const { broker, drain, saved } = await setUp(t, [withGaps([1])], { job: () => sleep(120_000) });
    await drain();
    assert.deepEqual([saved(), broker.generation], [[1], 1]);
  });

  void it('aborts its jobs on a rebalance, and leaves the rest of a lost partition to the next owner', async (t) => {
    const job = (order, signal) => order === 5 && hang(signal);
    const partitions = [withGaps(range(10)), withGaps(range(10, 10))];
    const { topic, broker, until, stop } = await setUp(t, partitions, { job });
    await until(() => topic.handled.includes('9'));
    broker.rebalance([1]);
    await until(() => broker.generation === 2 && topic.committed[1] === 28n);
    await stop();
    assert.equal(topic.read(0, topic.committed[0])[0].body, '5');
  });

  void it('leaves no timer running after it has stopped', async (t) => {
    const { drain } = await setUp(t, [withGaps([1])]);
    const started = t.mock.method(globalThis, 'setInterval').mock;
    const cleared = t.mock.method(globalThis, 'clearInterval').mock;
    await drain();
    assert.deepEqual([started.callCount(), cleared.callCount()], [1, 1]);
  });
});
