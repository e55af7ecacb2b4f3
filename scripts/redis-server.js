// A redis-server process on a free port of loopback, for compat/. It keeps nothing on disk.
import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePorts } from './nats-server.js';

/** The address stays the same when the server is killed and started again. */
export async function startRedis() {
  const [port] = await freePorts(1);
  const folder = mkdtempSync(join(tmpdir(), 'millrace-redis-'));
  let child;
  let exited;
  const killAtExit = () => child.kill('SIGKILL');
  const server = {
    address: `127.0.0.1:${port}`,
    async start() {
      const flags = ['--bind', '127.0.0.1', '--port', `${port}`, '--save', '', '--dir', folder];
      child = spawn('redis-server', flags, { stdio: ['ignore', 'pipe', 'inherit'] });
      exited = new Promise((resolve) => child.on('close', resolve));
      await new Promise((resolve, reject) => {
        let log = '';
        child.on('error', reject).on('close', () => reject(new Error(`redis-server ended:\n${log}`)));
        child.stdout.on('data', (data) => {
          log += data;
          if (log.includes('Ready to accept connections')) resolve();
        });
      });
    },
    /** Sends a signal that does not end the server, such as SIGSTOP. */
    signal: (name) => child.kill(name),
    async kill() {
      child.kill('SIGKILL');
      await exited;
    },
    async remove() {
      await server.kill();
      process.off('exit', killAtExit);
      rmSync(folder, { recursive: true, force: true });
    },
  };
  process.on('exit', killAtExit);
  await server.start();
  return server;
}
