// One worker function on two sources: a queue in memory, or JetStream when it is given a server as host:port.
// Copies that are given the same server share the orders. Ctrl-C or SIGTERM lets each finish what it holds.
import { AckPolicy, jetstream, jetstreamManager, RetentionPolicy } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { pipeline, scope, waitUntil } from 'millrace';
import { fromJetStream, type SkipAnswer } from 'millrace/nats';
import { inMemory } from './in-memory.js';
import { type Message, type Order, whenSkipped, work } from './worker.js';

const ORDERS = Array.from({ length: 200 }, (_, id) => JSON.stringify({ id, cents: (id % 4) * 100 }));
const TEXTS = ['{ cut off', ...ORDERS];

const stop = new AbortController();
process.once('SIGINT', () => stop.abort()).once('SIGTERM', () => stop.abort());

const saved = new Map<number, Order>();
const skipped = { retried: 0, discarded: 0 };

function save(orders: Order[]): void {
  for (const order of orders) saved.set(order.id, order);
}

function onSkipped(_: Message, error: unknown): SkipAnswer {
  const answer = whenSkipped(error);
  skipped[answer === 'discard' ? 'discarded' : 'retried']++;
  return answer;
}

async function onJetStream(server: string): Promise<void> {
  const connection = await connect({ servers: server });
  try {
    const manager = await jetstreamManager(connection);
    await manager.streams.add({ name: 'orders', subjects: ['orders'], retention: RetentionPolicy.Workqueue });
    await manager.consumers.add('orders', { durable_name: 'workers', ack_policy: AckPolicy.Explicit });
    const js = jetstream(connection);
    await pipeline(TEXTS).forEach((text) => js.publish('orders', text), { concurrency: 16 });

    const consumer = await js.consumers.get('orders', 'workers');
    async function isOver(): Promise<boolean> {
      const { num_pending, num_ack_pending } = await consumer.info();
      return stop.signal.aborted || num_pending + num_ack_pending === 0;
    }
    await scope(async (s) => {
      // A service would leave this out, and run until it is told to stop.
      void s.spawn(({ signal }) => waitUntil(isOver, { signal }).finally(() => stop.abort()));
      await work(fromJetStream(consumer, { prefetch: 32, signal: stop.signal, onSkipped }), save);
    });
  } finally {
    await connection.close();
  }
}

const [server] = process.argv.slice(2);
if (server !== undefined && !/:\d+$/.test(server)) {
  console.error(`Give the server as host:port, not "${server}".`);
  process.exit(2);
}
await (server === undefined ? work(inMemory(TEXTS, stop.signal, onSkipped), save) : onJetStream(server));
console.log(`Saved ${saved.size} orders, retried ${skipped.retried} and discarded ${skipped.discarded}.`);
