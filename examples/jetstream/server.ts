import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

export class NotInstalled extends Error {}

/** Starts a NATS server of its own, on a free port of loopback. */
export async function startServer(): Promise<{ address: string } & AsyncDisposable> {
  const store = await mkdtemp(join(tmpdir(), 'millrace-jetstream-'));
  const removeStore = (): Promise<void> => rm(store, { recursive: true, force: true });
  const server = spawn('nats-server', [
    '--jetstream',
    '--store_dir',
    store,
    '--addr',
    '127.0.0.1',
    '--port',
    '-1',
  ]);
  const exited = new Promise((resolve) => server.on('close', resolve));
  await once(server, 'spawn').catch(async (error: unknown) => {
    await removeStore();
    throw new NotInstalled(
      'This example needs nats-server on the PATH. Get it with `apt-get install nats-server` or `brew install nats-server`.',
      { cause: error },
    );
  });

  async function stop(): Promise<void> {
    server.kill();
    await exited;
    await removeStore();
  }
  for await (const line of createInterface({ input: server.stderr })) {
    const address = /client connections on (\S+)/.exec(line)?.[1];
    if (address === undefined) continue;
    // Its log is not needed any more, and a full pipe would block it.
    server.stderr.on('pause', () => server.stderr.resume());
    return { address, [Symbol.asyncDispose]: stop };
  }
  await stop();
  throw new Error('nats-server ended before it listened');
}
