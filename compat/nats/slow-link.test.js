// millrace/nats behind a proxy that delays messages or loses a request.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { startBroker } from './broker.js';
import { pipeline } from './millrace.js';
import { startProxy } from './proxy.js';
import { AN_HOUR, deliveries, start } from './runs.js';
import { describeOnEachServer } from './versions.js';

const LARGE = new Uint8Array(900_000);

const collectSequences = (source) =>
  pipeline(source)
    .map(({ seq }) => seq)
    .toArray();

const takeOne = (source) => pipeline(source, { timeout: 90_000 }).take(1).toArray();

await describeOnEachServer('fromJetStream on a poor link', { concurrency: true }, ({ program }) => {
  async function startSlowBroker(t, { messages, bytesPerSecond }) {
    const broker = await startBroker(t, program, { ackWait: AN_HOUR });
    for (let count = 0; count < messages; count++) await broker.js.publish('jobs', LARGE);
    return { broker, through: await startProxy(t, broker.addresses[0], { bytesPerSecond }) };
  }

  // The confirmation of the first message queues behind the other three, for longer than any request waits.
  void it('receives and acknowledges messages that each take over two seconds to arrive', async (t) => {
    const { broker, through } = await startSlowBroker(t, { messages: 4, bytesPerSecond: 400_000 });
    const worker = await start(broker, collectSequences, { through });
    assert.deepEqual([await worker.finish(), await deliveries(broker)], [[1, 2, 3, 4], 4]);
  });

  void it('returns a message that is still four seconds away when the run ends', async (t) => {
    const { broker, through } = await startSlowBroker(t, { messages: 2, bytesPerSecond: 225_000 });
    const first = await start(broker, takeOne, { through });
    await first.run;
    const next = await start(broker, collectSequences);
    assert.deepEqual(await next.finish(), [2]);
  });

  void it('pulls again when a pull never reaches the server', async (t) => {
    const broker = await startBroker(t, program, { jobs: 3, ackWait: AN_HOUR });
    let pulls = 0;
    const shouldDrop = (chunk) => chunk.includes('CONSUMER.MSG.NEXT') && ++pulls === 1;
    const through = await startProxy(t, broker.addresses[0], { shouldDrop });
    const worker = await start(broker, collectSequences, { through });
    assert.deepEqual(await worker.finish(), [1, 2, 3]);
    assert.ok(pulls > 1);
  });
});
