// The loopback server that the smoke suite fetches from. It has a thread of its own, as the tests block theirs.
import { createServer } from 'node:http';
import { parentPort } from 'node:worker_threads';

const server = createServer((request, response) => {
  response.setHeader('content-type', request.url === '/' ? 'text/html' : 'application/octet-stream');
  if (request.url === '/endless') response.write('x');
  else response.end();
});
server.listen(0, '127.0.0.1', () => parentPort.postMessage(`http://127.0.0.1:${server.address().port}`));
