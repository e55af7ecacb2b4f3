// The SQS recipe of docs/brokers.md, on a fake queue and fake time.
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { sleep } from '../../dist/node/index.js';
import { FakeSQS, QUEUE_URL } from './fake-sqs.js';
import { compile, recipeFor } from './recipes.js';
import { captureErrors, hang, MALFORMED, range, sorted, useFakeTime, watch } from './support.js';

const { serve } = await import(compile(recipeFor('@aws-sdk/client-sqs')));

const outage = new Error('service is down');
const ordersOf = (messages) => messages.map(({ body }) => Number(body));

function setUp(t, bodies) {
  const time = useFakeTime(t);
  const sqs = new FakeSQS();
  const saved = [];
  sqs.add(bodies);
  t.after(() => assert.deepEqual(sqs.violations, []));

  /** Starts a worker, which saves each order after `job` has returned. */
  function start(job = async () => {}) {
    const controller = new AbortController();
    const run = watch(
      serve(sqs, QUEUE_URL, controller.signal, async (order, { signal }) => {
        await job(order, signal);
        saved.push(order);
      }),
    );
    const ended = () => time.until(() => run.status !== 'pending').then(() => run);
    async function stop() {
      controller.abort();
      assert.deepEqual(await ended(), { status: 'resolved' });
    }
    return { ended, stop };
  }
  return { ...time, sqs, saved, start, errors: captureErrors(t) };
}

await describe('the SQS recipe', () => {
  void it('finishes and deletes every message that it has received when it is stopped', async (t) => {
    const { sqs, saved, start, until, errors } = setUp(t, range(200));
    const worker = start((order) => sleep(100 * (order % 7)));
    await until(() => saved.length >= 50);
    await worker.stop();

    assert.ok(saved.length < 200);
    assert.deepEqual(sorted([...saved, ...ordersOf(sqs.messages)]), range(200));
    assert.deepEqual([sqs.messages.filter(({ receiveCount }) => receiveCount > 0), errors()], [[], []]);
  });

  void it('makes one request every 20 seconds while it is idle, and stops within one poll', async (t) => {
    const { sqs, start, advance } = setUp(t, []);
    const worker = start();
    await advance(50_000);
    await worker.stop();
    assert.deepEqual(sqs.requests, ['receive', 'receive', 'receive']);
  });

  void it('keeps running and waiting messages from a second worker during jobs of five minutes', async (t) => {
    const { sqs, saved, start, until, advance, errors } = setUp(t, range(25));
    const messages = [...sqs.messages];
    const slow = start(() => sleep(300_000));
    await advance(5000);
    assert.ok(sqs.messages.length - sqs.visible().length > 10, 'The renewal must need several batches');
    const fast = start();
    await until(() => sqs.messages.length === 0);
    await Promise.all([slow.stop(), fast.stop()]);

    assert.deepEqual([sorted(saved), errors()], [range(25), []]);
    assert.deepEqual(new Set(messages.map(({ receiveCount }) => receiveCount)), new Set([1]));
  });

  void it('logs a renewal request that fails, and renews again before the timeout', async (t) => {
    const { sqs, saved, start, until, errors } = setUp(t, [1]);
    const faults = [outage];
    sqs.requestFault = (name) => name === 'changeVisibility' && faults.pop();
    const worker = start(() => sleep(95_000));
    await until(() => sqs.messages.length === 0);
    await worker.stop();
    assert.deepEqual([saved, errors()], [[1], [outage]]);
  });

  void it('logs the entries of a renewal that fail, and repeats only the order whose timeout ran out', async (t) => {
    const { sqs, saved, start, until, errors } = setUp(t, range(3));
    sqs.entryFault = ({ body, receiveCount }) => body === '1' && receiveCount === 1;
    const worker = start(() => sleep(65_000));
    await until(() => sqs.messages.length === 0);
    await worker.stop();

    assert.deepEqual(sorted(saved), [0, 1, 1, 2]);
    assert.equal(errors()[0].Code, 'InternalError');
  });

  void it('leaves a skipped message in the queue, which delivers it again after 30 seconds', async (t) => {
    const { sqs, saved, start, advance } = setUp(t, [1, MALFORMED, 2]);
    const worker = start();
    const left = () => sqs.messages.map(({ body, receiveCount }) => [body, receiveCount]);
    await advance(25_000);
    assert.deepEqual([saved, left()], [[1, 2], [[MALFORMED, 1]]]);
    await advance(10_000);
    assert.deepEqual(left(), [[MALFORMED, 2]]);
    await worker.stop();
  });

  for (const failAt of [0, 9, 10, 25, 49]) {
    void it(`makes exactly the unsaved orders visible when order ${failAt} fails the run`, async (t) => {
      const { sqs, saved, start } = setUp(t, range(50));
      const worker = start(async (order, signal) => {
        await sleep(500 + 100 * (order % 3), { signal });
        if (order === failAt) throw outage;
      });
      assert.equal((await worker.ended()).error, outage);
      assert.deepEqual(sorted([...saved, ...ordersOf(sqs.visible())]), range(50));
    });
  }

  void it('aborts its poll and sends nothing more after a failed run', async (t) => {
    const { sqs, start, advance } = setUp(t, [1, 2]);
    // If the last request fails too, the worker still holds messages that a forgotten timer would renew.
    sqs.requestFault = (name) => name === 'changeVisibility' && new Error('throttled');
    const worker = start((order, signal) =>
      order === 1 ? sleep(1000).then(() => Promise.reject(outage)) : hang(signal),
    );
    assert.equal((await worker.ended()).error, outage);
    assert.equal(sqs.openPolls, 0);

    const requests = [...sqs.requests];
    await advance(60_000);
    assert.deepEqual(sqs.requests, requests);
  });

  for (const request of ['receive', 'delete']) {
    void it(`fails when a ${request} fails`, async (t) => {
      const { sqs, start } = setUp(t, [1]);
      sqs.requestFault = (name) => name === request && outage;
      assert.equal((await start().ended()).error, outage);
      assert.deepEqual(ordersOf(sqs.messages), [1]);
    });
  }
});
