// A stream `jobs` with a consumer `workers`, on servers that belong to one test.
import { jetstream, jetstreamManager } from '@nats-io/jetstream';
import { connect, nanos } from '@nats-io/transport-node';
import { startCluster, startServer } from '../../scripts/nats-server.js';
import { pipeline, retry, waitUntil } from './millrace.js';

export const until = (condition) => waitUntil(condition, { interval: 20, timeout: 90_000 });

/** A cluster refuses requests while it has no leader. */
const patiently = (request) => retry(request, { attempts: 120, backoff: () => 250 });

export const connectTo = (servers) =>
  connect({ servers, maxReconnectAttempts: -1, reconnectTimeWait: 100, ignoreClusterUpdates: true });

/** Runs the nats-server `program`, and publishes the numbers below `jobs`. `config` is the consumer's settings. */
export async function startBroker(
  t,
  program,
  { jobs = 0, nodes = 1, ackWait = 60_000, serverConfig, ...config } = {},
) {
  const servers =
    nodes === 1
      ? [await startServer({ program, config: serverConfig })]
      : await startCluster(nodes, { program });
  const addresses = servers.map(({ address }) => address);
  const connections = [];
  t.after(async () => {
    await Promise.all(connections.map((connection) => connection.close()));
    await Promise.all(servers.map((server) => server.remove()));
  });
  async function open(through = addresses) {
    const connection = await connectTo(through);
    connections.push(connection);
    return connection;
  }

  const admin = await open();
  const js = jetstream(admin);
  const manager = await jetstreamManager(admin, { checkAPI: false, timeout: 2000 });
  await patiently(() => manager.streams.add({ name: 'jobs', subjects: ['jobs'], num_replicas: nodes }));
  const addConsumer = () =>
    manager.consumers.add('jobs', {
      durable_name: 'workers',
      ack_policy: 'explicit',
      ack_wait: nanos(ackWait),
      ...config,
    });
  await patiently(addConsumer);
  const publish = (job) => patiently(() => js.publish('jobs', `${job}`, { msgID: `${job}` }));
  await pipeline(Array(jobs).keys()).forEach(publish, { concurrency: 128 });
  const info = () => patiently(() => manager.consumers.info('jobs', 'workers'));

  return {
    servers,
    addresses,
    js,
    manager,
    addConsumer,
    publish,
    info,
    /** Gets the consumer on a new connection, which goes to the address `through` if that is given. */
    async consumer(through) {
      const connection = await open(through);
      return { connection, consumer: await jetstream(connection).consumers.get('jobs', 'workers') };
    },
    async isDrained() {
      const { num_pending, num_ack_pending } = await info();
      return num_pending + num_ack_pending === 0;
    },
    /** The server that leads the `'stream'` or the `'consumer'`. */
    async leaderOf(kind) {
      const ask = kind === 'stream' ? () => patiently(() => manager.streams.info('jobs')) : info;
      let leader;
      await until(async () => {
        const { cluster } = await ask();
        leader = servers.find(({ name }) => name === cluster.leader);
        return leader !== undefined && cluster.replicas.every(({ current }) => current);
      });
      return leader;
    },
  };
}
