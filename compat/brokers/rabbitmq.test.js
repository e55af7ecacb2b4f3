// The RabbitMQ recipe of docs/brokers.md, on a real broker.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { after, before, describe, it } from 'node:test';
import { connect } from 'amqplib';
import { Deferred, sleep, waitUntil } from '../../dist/node/index.js';
import { startProxy } from './proxy.js';
import { IMPATIENT, startRabbitMQ } from './rabbitmq-server.js';
import { compile, recipeFor } from './recipes.js';
import { captureErrors, distinct, hang, MALFORMED, range, sorted } from './support.js';

const recipe = compile(recipeFor('amqplib'));
const { serve } = await import(recipe);

const PREFETCH = 20;
const CONCURRENCY = 10;
const never = new AbortController().signal;
const until = (condition) => waitUntil(condition, { interval: 10, timeout: 60_000 });

let broker;
let connection;
let admin;

const state = (queue) => admin.checkQueue(queue);

async function publish(queue, bodies) {
  for (const body of bodies) admin.sendToQueue(queue, Buffer.from(`${body}`), { persistent: true });
  await admin.waitForConfirms();
}

/** Has the recipe declare a new queue, by running it with a signal that has already aborted. Then fills the queue. */
async function createQueue(bodies, prefix = 'orders') {
  const queue = `${prefix}-${randomUUID()}`;
  await serve(broker.url, queue, AbortSignal.abort(), assert.fail);
  await publish(queue, bodies);
  return queue;
}

/** Removes and returns every message of a queue, once the queue has no consumer. */
async function takeAll(queue) {
  await until(async () => (await state(queue)).consumerCount === 0);
  const bodies = [];
  for (let message; (message = await admin.get(queue));) {
    bodies.push(message.content.toString());
    admin.ack(message);
  }
  return bodies;
}

/** The broker returns a closed channel's messages in the background, so we first wait until there are enough. */
async function assertHolds(queue, orders) {
  await until(async () => (await state(queue)).messageCount >= orders.length);
  assert.deepEqual(sorted((await takeAll(queue)).map(Number)), orders);
}

/** Runs the recipe in this process until `count` orders are saved, and returns those orders. */
async function saveOrders(queue, count, url = broker.url) {
  const stop = new AbortController();
  const saved = [];
  await serve(url, queue, stop.signal, async (order) => {
    if (saved.push(order) === count) stop.abort();
  });
  return sorted(saved);
}

/** Runs the recipe in this process with jobs that never finish, and waits until every slot has a job. */
async function startStuckRun(queue, url = broker.url) {
  const signals = [];
  const full = new Deferred();
  const run = serve(url, queue, never, (_order, { signal }) => {
    if (signals.push(signal) === CONCURRENCY) full.resolve();
    return hang(signal);
  });
  await Promise.race([full.promise, run]);
  return {
    async assertFails(message) {
      await assert.rejects(run, message);
      assert.equal(signals.filter((signal) => signal.aborted).length, CONCURRENCY);
    },
  };
}

/** Worker processes that all append to one file of saved orders. */
function createFleet(t, queue) {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-fleet-'));
  const log = join(folder, 'saved');
  const children = [];
  writeFileSync(log, '');
  t.after(() => {
    for (const child of children) child.kill('SIGKILL');
    rmSync(folder, { recursive: true });
  });

  const saved = () => readFileSync(log, 'utf8').split('\n').slice(0, -1).map(Number);
  function start({ failAt = '' } = {}) {
    const args = [join(import.meta.dirname, 'rabbitmq-worker.js'), recipe, broker.url, queue, log, failAt];
    const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
    children.push(child);
    return { child, output: text(child.stdout), exited: once(child, 'exit') };
  }
  /** Starts a worker, sends it `signal` once it has saved some orders, and returns its exit code and signal. */
  async function interruptOne(signal) {
    const target = saved().length + 50;
    const { child, exited } = start();
    await until(() => saved().length >= target);
    child.kill(signal);
    return exited;
  }
  return { saved, start, interruptOne };
}

await describe('the RabbitMQ recipe', { timeout: 300_000 }, () => {
  before(async () => {
    broker = await startRabbitMQ();
    connection = await connect(broker.url);
    // The last test shuts the broker down under this connection.
    connection.on('error', () => {});
    admin = await connection.createConfirmChannel();
  });
  after(() => broker?.remove());

  void it('runs on the version that the page names', () => {
    assert.match(connection.connection.serverProperties.version, /^4\.2\./);
  });

  void it('loses and repeats nothing when worker processes get SIGTERM', async (t) => {
    const orders = range(1000);
    const queue = await createQueue(orders);
    const fleet = createFleet(t, queue);
    for (const _ of range(3)) assert.deepEqual(await fleet.interruptOne('SIGTERM'), [0, null]);

    const left = await saveOrders(queue, orders.length - fleet.saved().length);
    assert.deepEqual(sorted([...fleet.saved(), ...left]), orders);
    assert.deepEqual(await takeAll(queue), []);
  });

  void it('loses nothing when worker processes get SIGKILL', async (t) => {
    const orders = range(1000);
    const queue = await createQueue(orders);
    const fleet = createFleet(t, queue);
    for (const _ of range(3)) assert.deepEqual(await fleet.interruptOne('SIGKILL'), [null, 'SIGKILL']);

    const { child, exited } = fleet.start();
    await until(() => distinct(fleet.saved()).length === orders.length);
    child.kill('SIGTERM');
    await exited;
    assert.deepEqual(distinct(fleet.saved()), orders);
    assert.deepEqual(await takeAll(`${queue}.dead`), []);
  });

  void it('lets the process end after a failed run, and returns exactly the unsaved orders', async (t) => {
    const orders = range(100);
    const queue = await createQueue(orders);
    const fleet = createFleet(t, queue);
    const { exited, output } = fleet.start({ failAt: 40 });

    assert.deepEqual([await exited, await output], [[1, null], 'database is down\n']);
    const saved = fleet.saved();
    const unsaved = orders.filter((order) => !saved.includes(order));
    await assertHolds(queue, unsaved);
  });

  // A RabbitMQ channel holds acknowledgements back while about 32 are on their way to a quorum queue, and discards
  // those when it closes. The page tells readers to raise the prefetch, so this test raises it beyond that number.
  void it('delivers a burst of 500 acknowledgements that is sent just before it closes', async () => {
    const code = recipeFor('amqplib')
      .replace(`prefetch(${PREFETCH})`, 'prefetch(500)')
      .replace(`concurrency: ${CONCURRENCY}`, 'concurrency: 500');
    const wide = await import(compile(code));
    const queue = await createQueue([]);
    for (const _ of range(3)) {
      await publish(queue, range(500));
      const stop = new AbortController();
      const allStarted = new Deferred();
      let started = 0;
      await wide.serve(broker.url, queue, stop.signal, async () => {
        if (++started < 500) return allStarted.promise;
        stop.abort();
        allStarted.resolve();
      });
      assert.equal((await takeAll(queue)).length, 0);
    }
  });

  void it('holds no more messages than its prefetch', async () => {
    const queue = await createQueue(range(100));
    const run = await startStuckRun(queue);
    await until(async () => (await state(queue)).messageCount <= 100 - PREFETCH);
    assert.equal((await state(queue)).messageCount, 100 - PREFETCH);
    await Promise.all([run.assertFails(/cancelled/), admin.deleteQueue(queue)]);
  });

  void it('sends nothing while it is idle, and still gets the next order', async (t) => {
    const queue = await createQueue([]);
    const proxy = await startProxy(t, broker.port);
    const saved = saveOrders(queue, 1, `amqp://${proxy.address}?heartbeat=0`);
    await until(async () => (await state(queue)).consumerCount === 1);

    const bytesBefore = proxy.bytesSent();
    await sleep(1000);
    assert.equal(proxy.bytesSent(), bytesBefore);
    await publish(queue, [7]);
    assert.deepEqual(await saved, [7]);
  });

  void it('moves a skipped message to the dead-letter queue, and goes on', async (t) => {
    const errors = captureErrors(t);
    const queue = await createQueue([1, MALFORMED, 2]);
    assert.deepEqual(await saveOrders(queue, 2), [1, 2]);

    await until(async () => (await state(`${queue}.dead`)).messageCount > 0);
    assert.deepEqual([await takeAll(queue), await takeAll(`${queue}.dead`)], [[], [MALFORMED]]);
    assert.deepEqual(
      errors().map((error) => error.name),
      ['SyntaxError'],
    );
  });

  void it('keeps the messages that 25 failed runs have returned', async () => {
    const orders = range(PREFETCH);
    const queue = await createQueue(orders);
    const outage = new Error('database is down');
    for (const _ of range(25)) {
      // If the broker had given up on the messages, the run would wait for ever. The timeout ends that wait.
      const run = serve(broker.url, queue, AbortSignal.timeout(30_000), () => Promise.reject(outage));
      await assert.rejects(run, outage);
    }
    await assertHolds(queue, orders);
  });

  void it('needs a delivery limit of -1, because by default the 21st return drops a message', async () => {
    const queue = `default-${randomUUID()}`;
    await admin.assertQueue(queue, { arguments: { 'x-queue-type': 'quorum' } });
    await publish(queue, [1]);
    for (const _ of range(21)) {
      const channel = await connection.createChannel();
      await new Promise((resolve) => channel.consume(queue, resolve));
      await channel.close();
    }
    assert.deepEqual(await takeAll(queue), []);
  });

  void it('fails on a queue that was declared with other settings', async () => {
    const queue = `classic-${randomUUID()}`;
    await admin.assertQueue(queue);
    await assert.rejects(serve(broker.url, queue, never, assert.fail), /PRECONDITION_FAILED - inequivalent/);
  });

  void it('fails an idle run when the queue is deleted', async () => {
    const queue = await createQueue([]);
    const failed = assert.rejects(serve(broker.url, queue, never, assert.fail), /Was the queue .* deleted/);
    await until(async () => (await state(queue)).consumerCount === 1);
    await Promise.all([failed, admin.deleteQueue(queue)]);
  });

  void describe('aborts its jobs and fails when', () => {
    const orders = range(30);

    void it('the queue is deleted', async () => {
      const queue = await createQueue(orders);
      const run = await startStuckRun(queue);
      await Promise.all([run.assertFails(/Was the queue .* deleted/), admin.deleteQueue(queue)]);
    });

    void it('the broker closes the channel because the consumer timeout has passed', async () => {
      const queue = await createQueue(orders, IMPATIENT);
      const run = await startStuckRun(queue);
      await run.assertFails(/Channel closed by server: .*delivery acknowledgement on channel 1 timed out/);
      await assertHolds(queue, orders);
    });

    void it('the connection is cut', async (t) => {
      const queue = await createQueue(orders);
      const proxy = await startProxy(t, broker.port);
      const run = await startStuckRun(queue, `amqp://${proxy.address}`);
      proxy.cut();
      await run.assertFails(/Unexpected close|ECONNRESET/);
      await assertHolds(queue, orders);
    });

    void it('the connection goes silent', async (t) => {
      const queue = await createQueue(orders);
      const proxy = await startProxy(t, broker.port);
      const run = await startStuckRun(queue, `amqp://${proxy.address}?heartbeat=2`);
      proxy.freeze();
      await run.assertFails(/Heartbeat timeout/);
    });

    // This test must come last, because all the tests share the broker.
    void it('the broker shuts down', async () => {
      const run = await startStuckRun(await createQueue(orders));
      broker.shutDown();
      await run.assertFails(/CONNECTION_FORCED/);
    });
  });
});
