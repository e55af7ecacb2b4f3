// A RabbitMQ node and its own epmd, on free ports of loopback, with their data in a temporary folder.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { freePorts } from '../../scripts/nats-server.js';

const HOST = '127.0.0.1';

/** A queue whose name starts with this prefix has a consumer timeout of one second. */
export const IMPATIENT = 'impatient';

const DEFINITIONS = {
  vhosts: [{ name: '/' }],
  users: [{ name: 'guest', password: 'guest', tags: [] }],
  permissions: [{ user: 'guest', vhost: '/', configure: '.*', write: '.*', read: '.*' }],
  policies: [
    { vhost: '/', name: IMPATIENT, pattern: `^${IMPATIENT}`, definition: { 'consumer-timeout': 1000 } },
  ],
};

/** Writes the node's configuration into `folder`, and returns the environment that points to it. */
function configure(folder, bin, [amqpPort, epmdPort, distributionPort]) {
  const write = (name, text) => {
    writeFileSync(join(folder, name), text);
    return join(folder, name);
  };
  const settings = [
    `listeners.tcp.default = ${HOST}:${amqpPort}`,
    `load_definitions = ${write('definitions.json', JSON.stringify(DEFINITIONS))}`,
    'log.console = true',
    'log.file = false',
  ];
  return {
    PATH: `${bin}${delimiter}${process.env.PATH}`,
    HOME: folder,
    LANG: 'C.UTF-8',
    ERL_CRASH_DUMP: join(folder, 'crash.dump'),
    ERL_EPMD_ADDRESS: HOST,
    ERL_EPMD_PORT: `${epmdPort}`,
    // Erlang would start epmd as a daemon, which would outlive the tests. So we start epmd ourselves.
    ERL_AFLAGS: '-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}',
    RABBITMQ_NODENAME: 'millrace@localhost',
    RABBITMQ_DIST_PORT: `${distributionPort}`,
    RABBITMQ_CONFIG_FILE: write('rabbitmq.conf', settings.join('\n') + '\n'),
    // By default a channel looks for overdue acknowledgements only once a minute.
    RABBITMQ_ADVANCED_CONFIG_FILE: write('advanced.config', '[{rabbit, [{channel_tick_interval, 200}]}].'),
    RABBITMQ_ENABLED_PLUGINS_FILE: write('enabled_plugins', '[].'),
    RABBITMQ_MNESIA_BASE: join(folder, 'data'),
    RABBITMQ_LOG_BASE: join(folder, 'log'),
  };
}

export async function startRabbitMQ() {
  const bin = process.env.RABBITMQ_BIN;
  if (!bin) throw new Error('Run `.ci/install-rabbitmq <folder>`, and export RABBITMQ_BIN=<folder>/bin');
  const folder = mkdtempSync(join(tmpdir(), 'millrace-rabbitmq-'));
  const ports = await freePorts(3);
  const env = configure(folder, bin, ports);

  // `rabbitmq-server` is a script that starts further processes. So each program gets a process group of its own,
  // and we kill the whole group.
  const options = { env, detached: true, stdio: ['ignore', 'pipe', 'inherit'] };
  const epmd = spawn(join(bin, 'epmd'), [], options);
  const server = spawn(join(bin, 'rabbitmq-server'), [], options);
  const running = () =>
    [server, epmd].filter((child) => child.pid && child.exitCode === null && child.signalCode === null);
  function kill() {
    for (const child of running()) process.kill(-child.pid, 'SIGKILL');
  }
  process.on('exit', () => {
    kill();
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  });
  // A signal ends a process without its `exit` event, which would leave the programs running.
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

  async function remove() {
    const closed = running().map((child) => once(child, 'close'));
    kill();
    await Promise.all(closed);
  }

  try {
    await new Promise((resolve, reject) => {
      let log = '';
      epmd.on('error', reject);
      server.on('error', reject).on('close', () => reject(new Error(`RabbitMQ ended:\n${log}`)));
      server.stdout.on('data', (data) => {
        log = (log + data).slice(-20_000);
        if (log.includes('Server startup complete')) resolve();
      });
    });
  } catch (error) {
    await remove();
    throw error;
  }
  return {
    port: ports[0],
    url: `amqp://${HOST}:${ports[0]}`,
    /** Starts an orderly shutdown, in which the node closes its clients' connections. */
    shutDown: () => server.kill('SIGTERM'),
    remove,
  };
}
