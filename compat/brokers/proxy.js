// A TCP proxy on loopback, through which a test can measure or break a worker's connection to its broker.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const HOST = '127.0.0.1';

export async function startProxy(t, port) {
  const sockets = [];
  let bytesSent = 0;
  const server = createServer((client) => {
    const broker = connect(port, HOST);
    sockets.push(client, broker);
    client.on('data', (data) => (bytesSent += data.length));
    // The tests break these connections on purpose, so a reset is expected.
    for (const socket of [client, broker]) socket.on('error', () => {});
    client.pipe(broker).pipe(client);
  });
  await once(server.listen(0, HOST), 'listening');

  const cut = () => sockets.forEach((socket) => socket.destroy());
  t.after(() => {
    cut();
    server.close();
  });
  return {
    address: `${HOST}:${server.address().port}`,
    /** The number of bytes that the clients have sent. */
    bytesSent: () => bytesSent,
    cut,
    /** Stops forwarding, but leaves the connections open. */
    freeze: () => sockets.forEach((socket) => socket.unpipe()),
  };
}
