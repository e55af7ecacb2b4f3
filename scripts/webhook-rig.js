// Runs copies of the webhooks example, and a receiver that records what they deliver. The example's tests in test/ and
// compat/ share this. Each function takes `onEnd`, which registers a cleanup with the test runner.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { root } from './tools.js';

export async function until(condition) {
  const deadline = performance.now() + 25_000;
  while (!condition()) {
    if (performance.now() > deadline) throw new Error(`this never became true: ${condition}`);
    await sleep(10);
  }
}

/** `answer` gets each request's record, and gives the arguments of `writeHead`, or nothing for a 200. It may be async. */
export async function startReceiver(onEnd, answer) {
  const requests = [];
  const open = new Set();
  const server = createServer(async (request, response) => {
    const tenant = request.url.split('/')[1];
    const record = { path: request.url, tenant, at: performance.now() };
    open.add(record);
    // The number of the tenant's requests that are in progress, including this one.
    record.concurrent = [...open].filter((other) => other.tenant === tenant).length;
    response.on('close', () => open.delete(record));
    record.body = await text(request).catch(() => undefined);
    requests.push(record);
    const head = (await answer(record)) ?? [200];
    open.delete(record);
    response.writeHead(...head).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onEnd(() => server.close().closeAllConnections());
  return { port: server.address().port, requests, open };
}

export async function startService(onEnd, receiver, ...flags) {
  const args = ['--import', 'tsx', 'examples/webhooks/main.ts', '--receiver', `${receiver.port}`, ...flags];
  const child = spawn(process.execPath, args, { cwd: root, stdio: ['ignore', 'pipe', 'inherit'] });
  const exited = once(child, 'close').then(([code]) => code);
  onEnd(() => void child.kill('SIGKILL'));
  let output = '';
  child.stdout.on('data', (data) => (output += data));
  await until(() => output.includes('/acme/orders') || child.exitCode !== null);
  const [origin] = /http:\/\/127\.0\.0\.1:\d+/.exec(output);
  return {
    exited,
    kill: (signal) => child.kill(signal),
    /** The lines that it has printed, and that start with `prefix`. */
    lines: (prefix) => output.split('\n').filter((line) => line.startsWith(prefix)),
    /** Resolves with the status. */
    async post(path, body) {
      const response = await fetch(origin + path, { method: 'POST', body: `${body}` });
      await response.text();
      return response.status;
    },
  };
}
