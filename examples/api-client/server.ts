import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';

/** An API on loopback that allows 3 requests a second, and fails one in three. */
export async function startServer() {
  const arrivals: number[] = [];
  const seen = { requests: 0, overLimit: 0, tooSoon: 0 };
  let busyUntil = 0;

  const server = createServer((request, response) => {
    const now = performance.now();
    arrivals.push(now);
    seen.requests++;
    if (arrivals.filter((time) => now - time < 1000).length > 3) {
      seen.overLimit++;
      response.writeHead(429, { 'Retry-After': 1 }).end();
    } else if (seen.requests === 3) {
      busyUntil = now + 2000;
      response.writeHead(503, { 'Retry-After': 2 }).end();
    } else if (seen.requests % 3 === 0) {
      response.writeHead(500).end();
    } else {
      if (now < busyUntil) seen.tooSoon++;
      response.end(JSON.stringify({ path: request.url }));
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    seen,
    [Symbol.asyncDispose]: () => server[Symbol.asyncDispose](),
  };
}
