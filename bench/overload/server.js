// One service behind an HTTP server on loopback, in a process of its own. run.js starts it, and asks for its heap size.
import { createServer } from 'node:http';
import { OverflowError, TimeoutError } from '../millrace.js';
import { DEFENCES, SERVICES } from './services.js';

const [service, defence] = process.argv.slice(2);
const { limits, call } = DEFENCES[defence];
const handle = SERVICES[service](limits);

async function statusOfRequest() {
  try {
    await handle(call);
    return 200;
  } catch (error) {
    if (error instanceof OverflowError || error instanceof TimeoutError) return 503;
    throw error;
  }
}

const server = createServer(async (_request, response) => {
  response.statusCode = await statusOfRequest();
  response.end();
});
// If the server closed an idle connection just as the client reused it, that request would fail.
server.keepAliveTimeout = 0;
server.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }, () => process.send(server.address().port));

process.on('message', () => {
  globalThis.gc();
  process.send(process.memoryUsage().heapUsed);
});
process.on('disconnect', () => process.exit());
