// nats-server processes on free ports of loopback, for compat/ and bench/.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

const HOST = '127.0.0.1';
// Debian puts nats-server in sbin.
const env = { ...process.env, PATH: `${process.env.PATH}${delimiter}/usr/sbin` };

/** A signal ends a process without its `exit` event, which would leave the servers running. */
const exitBySignal = () => process.exit(1);

class Server {
  /** As `host:port`. It stays the same after a restart. */
  address;
  #store = mkdtempSync(join(tmpdir(), 'millrace-nats-'));
  #program;
  #flags;
  #process;
  #exited;
  #onExit = () => {
    this.#process?.kill('SIGKILL');
    rmSync(this.#store, { recursive: true, force: true, maxRetries: 3 });
  };

  constructor(name, flags, { program = 'nats-server', config } = {}) {
    this.name = name;
    this.#program = program;
    this.#flags = ['--jetstream', '--store_dir', this.#store, '--addr', HOST, '--name', name, ...flags];
    if (config !== undefined) {
      writeFileSync(join(this.#store, 'server.conf'), config);
      this.#flags.push('--config', join(this.#store, 'server.conf'));
    }
    process.on('exit', this.#onExit);
    for (const signal of ['SIGINT', 'SIGTERM']) process.off(signal, exitBySignal).on(signal, exitBySignal);
  }

  async start() {
    const port = this.address?.split(':')[1] ?? '-1';
    const child = spawn(this.#program, [...this.#flags, '--port', port], {
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    this.#process = child;
    this.#exited = new Promise((resolve) => child.on('close', resolve));
    this.address = await new Promise((resolve, reject) => {
      let log = '';
      child.on('error', reject).on('close', () => reject(new Error(`nats-server ended:\n${log}`)));
      child.stderr.on('data', (data) => {
        log = (log + data).slice(-10_000);
        const address = /client connections on (\S+)\s/.exec(log)?.[1];
        if (address !== undefined) resolve(address);
      });
    });
    return this;
  }

  async kill(signal = 'SIGKILL') {
    this.#process.kill(signal);
    await this.#exited;
  }

  async remove() {
    await this.kill();
    process.off('exit', this.#onExit);
    this.#onExit();
  }
}

/** The version of a nats-server program, such as `2.9.10`. */
export function versionOf(program) {
  return /v(\S+)\s*$/.exec(execFileSync(program, ['--version'], { env, encoding: 'utf8' }))[1];
}

/** `options.program` is the nats-server to run, and `options.config` is the text of a configuration file. */
export const startServer = (options) => new Server('single', [], options).start();

export async function freePorts(count) {
  const listeners = Array.from({ length: count }, () => createServer().listen(0, HOST));
  await Promise.all(listeners.map((listener) => once(listener, 'listening')));
  const ports = listeners.map((listener) => listener.address().port);
  await Promise.all(listeners.map((listener) => once(listener.close(), 'close')));
  return ports;
}

export async function startCluster(size, options) {
  const routes = (await freePorts(size)).map((port) => `nats://${HOST}:${port}`);
  return Promise.all(
    routes.map((route, index) => {
      const others = routes.filter((other) => other !== route).join();
      const flags = ['--cluster_name', 'test', '--cluster', route, '--routes', others];
      return new Server(`node-${index}`, flags, options).start();
    }),
  );
}
