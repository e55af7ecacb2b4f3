// Runs the two workers of docs/jetstream.md, exactly as the page prints them.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { compileBlock, findBlock } from '../manual-code.js';
import { startBroker, until } from './broker.js';
import { Deferred, sleep } from './millrace.js';
import { AN_HOUR, holds } from './runs.js';
import { describeOnEachServer } from './versions.js';

const load = (text) => import(compileBlock(findBlock('docs/jetstream.md', text)));
const { serve } = await load('function serve');
const { work } = await load('function work');

/** Starts `work` on a stream with one job, and waits until `save` has been called. */
async function startWork(t, program, save) {
  const broker = await startBroker(t, program, { jobs: 1, ackWait: AN_HOUR });
  const { connection, consumer } = await broker.consumer();
  const [stop, started] = [new AbortController(), new Deferred()];
  const noteAndSave = (_, context) => (started.resolve(), save(context));
  const run = work(connection, consumer, noteAndSave, { stop: stop.signal, grace: 100 });
  await started.promise;
  return { broker, stop, run };
}

await describeOnEachServer('the manual', {}, ({ program }) => {
  void it('has a worker that saves orders, and moves a malformed one to a dead-letter subject', async (t) => {
    const { addresses, js, manager } = await startBroker(t, program);
    await manager.streams.add({ name: 'orders', subjects: ['orders'] });
    await manager.streams.add({ name: 'dead', subjects: ['dead.orders'] });
    await manager.consumers.add('orders', { durable_name: 'workers', ack_policy: 'explicit' });
    for (const text of ['{"cents":1}', '{', '{"cents":2}']) await js.publish('orders', text);
    t.mock.method(console, 'error', () => {});

    const saved = [];
    const run = serve(addresses, async (orders) => void saved.push(...orders));
    // A real SIGTERM would end the test runner too, so we call only the listener that `serve` has just added.
    const terminate = process.rawListeners('SIGTERM').at(-1);
    await until(async () => (await manager.consumers.info('orders', 'workers')).ack_floor.stream_seq === 3);
    terminate();
    await run;
    assert.deepEqual(saved, [{ cents: 1 }, { cents: 2 }]);
    assert.equal((await manager.streams.getMessage('dead', { seq: 1 })).string(), '{');
  });

  void it('has a shutdown that aborts a call that hangs, and returns its message', async (t) => {
    const { broker, stop, run } = await startWork(t, program, ({ signal }) => sleep(Infinity, { signal }));
    stop.abort();
    await assert.rejects(run, /the grace period is over/);
    const { consumer } = await broker.consumer();
    assert.equal((await consumer.next()).json(), 0);
  });

  void it('has a shutdown that closes the connection when the server is gone', async (t) => {
    const saved = new Deferred();
    const { broker, stop, run } = await startWork(t, program, () => saved.promise);
    await holds(broker, 1);
    await broker.servers[0].kill();
    stop.abort();
    saved.resolve();
    await assert.rejects(run, { name: 'ClosedConnectionError' });
  });
});
