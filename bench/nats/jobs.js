import { AckPolicy, jetstream, jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { pipeline, waitUntil } from '../millrace.js';

/** A stream of the numbers below `count`, which any number of consumers can read in turn. */
export async function publishJobs(address, count) {
  const connection = await connect({ servers: address });
  const manager = await jetstreamManager(connection);
  const js = jetstream(connection);
  await manager.streams.add({ name: 'jobs', subjects: ['jobs'] });
  await pipeline(Array(count).keys()).forEach((id) => js.publish('jobs', `{"id":${id}}`), {
    concurrency: 256,
  });
  let serial = 0;
  return {
    async newConsumer() {
      const name = `c${serial++}`;
      await manager.consumers.add('jobs', { durable_name: name, ack_policy: AckPolicy.Explicit });
      return js.consumers.get('jobs', name);
    },
    close: () => connection.close(),
  };
}

/** Waits until the server has every acknowledgement, and throws if it delivered any job twice. */
export async function allAcknowledged(consumer, count) {
  let info;
  const check = async () => (info = await consumer.info()).num_pending + info.num_ack_pending === 0;
  await waitUntil(check, { interval: 5, timeout: 60_000 });
  if (info.delivered.consumer_seq !== count)
    throw new Error(`${info.delivered.consumer_seq} deliveries of ${count} jobs`);
}
