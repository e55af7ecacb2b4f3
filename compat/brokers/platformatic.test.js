// The @platformatic/kafka recipe of docs/brokers.md, on a fake consumer and fake time. The client needs Node 22, so
// only its types are used.
import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { describe, it } from 'node:test';
import { sleep } from '../../dist/node/index.js';
import { FakeTopic, TOPIC, withGaps } from './fake-kafka.js';
import { compile, recipeFor } from './recipes.js';
import { captureErrors, distinct, hang, MALFORMED, range, sorted, useFakeTime, watch } from './support.js';

const { serve } = await import(compile(recipeFor('@platformatic/kafka')));

const outage = new Error('service is down');
const uneven = (order, signal) => sleep(100 * (7 - (order % 7)), { signal });

/** Like the real consumer, it mixes the partitions in one stream that never ends by itself. */
class FakeConsumer {
  stream;
  #topic;

  constructor(topic) {
    this.#topic = topic;
  }

  async consume({ topics, mode, autocommit }) {
    // By default, the real consumer starts at the end of each partition, and commits whatever it has fetched.
    assert.deepEqual({ topics, mode, autocommit }, { topics: [TOPIC], mode: 'committed', autocommit: false });
    const records = this.#topic.committed.flatMap((from, partition) =>
      this.#topic
        .read(partition, from)
        .map(({ offset, body }) => ({ topic: TOPIC, partition, offset, value: Buffer.from(body) })),
    );
    this.stream = new Readable({ objectMode: true, read() {} });
    for (const record of records.sort((a, b) => Number(a.offset - b.offset))) this.stream.push(record);
    return this.stream;
  }

  async commit({ offsets }) {
    await sleep(50);
    for (const { topic, partition, offset } of offsets) {
      assert.deepEqual([topic, typeof offset], [TOPIC, 'bigint']);
      this.#topic.commit(partition, offset);
    }
  }
}

function setUp(t, partitions) {
  captureErrors(t);
  const time = useFakeTime(t);
  const topic = new FakeTopic(t, partitions);
  const consumer = new FakeConsumer(topic);

  /** Starts a worker, which saves each order after `job` has returned. */
  function start(job = uneven) {
    const controller = new AbortController();
    async function save(order, { signal }) {
      await job(order, signal);
      topic.handled.push(`${order}`);
    }
    const setAside = (record) => sleep(5000).then(() => topic.handled.push(`${record.value}`));
    const run = watch(serve(consumer, TOPIC, controller.signal, save, setAside));
    const failure = () => time.until(() => run.status !== 'pending').then(() => run.error);
    async function stop() {
      controller.abort();
      assert.equal(await failure(), controller.signal.reason);
    }
    return { failure, stop, drain: () => time.until(() => topic.isDrained()).then(stop) };
  }
  return { ...time, topic, consumer, start, saved: () => sorted(topic.handled.map(Number)) };
}

await describe('the @platformatic/kafka recipe', () => {
  void it('commits the next offset, also above 2^53', async (t) => {
    const { topic, start } = setUp(t, [[[41n, 1]], [[9007199254740992n, 2]]]);
    await start().drain();
    assert.deepEqual(topic.committed, [42n, 9007199254740993n]);
  });

  void it('commits each partition, across gaps, while orders finish out of order', async (t) => {
    const { topic, start, saved } = setUp(t, [withGaps(range(50)), withGaps(range(30, 50))]);
    await start().drain();
    assert.deepEqual([saved(), topic.committed], [range(80), [148n, 88n]]);
  });

  void it('commits a skipped record only after it is set aside', async (t) => {
    const { topic, start } = setUp(t, [withGaps([1, MALFORMED, 2])]);
    await start().drain();
    assert.deepEqual(topic.handled, ['2', '1', MALFORMED]);
  });

  void it('aborts its jobs, commits the last checkpoint and closes the stream when it is stopped', async (t) => {
    const { topic, consumer, start, until } = setUp(t, [withGaps(range(10))]);
    const worker = start((order, signal) => order === 5 && hang(signal));
    await until(() => topic.handled.includes('9'));
    await worker.stop();
    assert.deepEqual([topic.read(0, topic.committed[0])[0].body, consumer.stream.destroyed], ['5', true]);
  });

  for (const failAt of [0, 14, 29, 30, 59]) {
    void it(`loses nothing when order ${failAt} fails a run, and another run follows`, async (t) => {
      const { start, saved } = setUp(t, [withGaps(range(30)), withGaps(range(30, 30))]);
      const first = start(async (order, signal) => {
        await uneven(order, signal);
        if (order === failAt) throw outage;
      });
      assert.equal(await first.failure(), outage);
      await start().drain();
      assert.deepEqual(distinct(saved()), range(60));
    });
  }

  void it('fails when a commit fails', async (t) => {
    const { consumer, start } = setUp(t, [withGaps([1])]);
    consumer.commit = () => Promise.reject(outage);
    assert.equal(await start().failure(), outage);
  });
});
