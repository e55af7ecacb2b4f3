// A webhook service, with no queue, timer or counter of its own. POST an event to /<tenant>/<endpoint>, and the service
// delivers it to the same path of the receiver.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { parseArgs } from 'node:util';
import { type Scope, scope, withTimeout } from 'millrace';
import { openEndpoint } from './endpoint.js';
import { limitsInMemory, limitsInRedis } from './limits.js';

const TENANTS = ['acme', 'globex'];
const ENDPOINTS = ['orders', 'invoices', 'refunds', 'users'];
const MAX_BODY = 64 * 1024;
const GRACE_PERIOD = 3000;

const { values: flags } = parseArgs({
  options: { port: { type: 'string' }, receiver: { type: 'string' }, redis: { type: 'string' } },
});

const shutdown = new AbortController();
for (const name of ['SIGTERM', 'SIGINT']) process.once(name, () => shutdown.abort());

/** Serves on loopback until the scope ends, and returns the port. */
async function listen(s: Scope, port: number, listener: RequestListener): Promise<number> {
  const server = createServer(listener);
  await once(server.listen(port, '127.0.0.1'), 'listening');
  s.defer(() => server.close().closeAllConnections());
  return (server.address() as AddressInfo).port;
}

await scope(async (s) => {
  const log = console.log;
  const limits = s.own(flags.redis === undefined ? limitsInMemory() : await limitsInRedis(flags.redis, log));
  const receiver = flags.receiver ?? (await listen(s, 0, (_, response) => response.end()));

  const service = { limits, draining: shutdown.signal, log };
  const endpoints = new Map<string | undefined, ReturnType<typeof openEndpoint>>();
  for (const tenant of TENANTS) {
    for (const name of ENDPOINTS) {
      const url = new URL(`http://127.0.0.1:${Number(receiver)}/${tenant}/${name}`);
      endpoints.set(url.pathname, openEndpoint(tenant, url, service));
    }
  }

  /** Returns the status with which to answer. */
  async function accept(request: IncomingMessage, id: string): Promise<number> {
    const endpoint = endpoints.get(request.url);
    if (endpoint === undefined) return 404;
    if (request.method !== 'POST') return 405;
    const length = request.headers['content-length'];
    if (length === undefined) return 411;
    if (Number(length) > MAX_BODY) return 413;
    return endpoint.offer({ id, body: await buffer(request) }) ? 202 : 503;
  }

  const port = await listen(s, Number(flags.port ?? 0), (request, response) => {
    const id = randomUUID();
    accept(request, id).then(
      (status) =>
        response.writeHead(status, status === 503 ? { 'Retry-After': 1 } : {}).end(status === 202 ? id : ''),
      // The client went away in the middle of its body.
      () => response.destroy(),
    );
  });
  const workers = Promise.all(
    [...endpoints.values()].map((endpoint) => s.spawn((context) => endpoint.run(context))),
  );
  log(`Listening. Try: curl -d hello http://127.0.0.1:${port}/acme/orders`);

  // From the shutdown on, new events get a 503, and nothing is retried. Each event in a backlog still gets one attempt.
  if (!shutdown.signal.aborted) await once(shutdown.signal, 'abort');
  log('Draining');
  for (const endpoint of endpoints.values()) endpoint.close();
  await withTimeout(workers, GRACE_PERIOD).catch(() => s.cancel(new Error('the service was shut down')));
});
console.log('Stopped');
