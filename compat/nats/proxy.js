// A TCP proxy on loopback, which makes the link between a client and a server slow or lossy.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';

const SLICE_BYTES = 32_000;

async function* throttle(chunks, bytesPerSecond) {
  for await (const chunk of chunks) {
    for (let offset = 0; offset < chunk.length; offset += SLICE_BYTES) {
      const slice = chunk.subarray(offset, offset + SLICE_BYTES);
      await sleep((1000 * slice.length) / bytesPerSecond);
      yield slice;
    }
  }
}

async function* filter(chunks, shouldDrop) {
  for await (const chunk of chunks) if (!shouldDrop(chunk)) yield chunk;
}

/**
 * Starts a proxy for the server at `address`, and returns the proxy's own address. `bytesPerSecond` limits what the
 * server sends. `shouldDrop` sees each chunk that the client sends.
 */
export async function startProxy(t, address, { bytesPerSecond = Infinity, shouldDrop = () => false }) {
  const [host, port] = address.split(':');
  const proxy = createServer((client) => {
    const server = connect(Number(port), host);
    // When either side hangs up, `pipeline` destroys both sockets and rejects. That is how every test ends.
    void Promise.allSettled([
      pipeline(client, (chunks) => filter(chunks, shouldDrop), server),
      pipeline(server, (chunks) => throttle(chunks, bytesPerSecond), client),
    ]);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  t.after(() => void proxy.close());
  return `127.0.0.1:${proxy.address().port}`;
}
