import { once, setMaxListeners } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import { Worker } from 'node:worker_threads';
import { faster } from '../harness/targets.js';
import { mapAll } from '../millrace.js';
import { numbers } from '../support/loops.js';

const PATHS = Array.from(numbers(5000), (id) => `/${id}`);
const WARM_UP = PATHS.slice(0, 500);
const concurrency = 8;

/** Answers with the request's path. It has a thread of its own, so that its work does not hide the client's. */
const SERVER = `
  const server = require('node:http').createServer((request, response) => response.end(request.url));
  server.listen(0, '127.0.0.1', () => require('node:worker_threads').parentPort.postMessage(server.address().port));
`;

/** `mapPaths(paths, get, signal)` must call `get(path, { signal })` for each path. */
async function setUp(mapPaths) {
  const server = new Worker(SERVER, { eval: true, execArgv: [] });
  const [port] = await once(server, 'message');
  server.unref();

  async function get(path, { signal }) {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { signal });
    return response.text();
  }

  function fetchAll(paths) {
    const { signal } = new AbortController();
    // `fetch` leaves its listener on a signal until the request has been collected.
    setMaxListeners(paths.length + 1, signal);
    return mapPaths(paths, get, signal);
  }

  await fetchAll(WARM_UP);
  return fetchAll;
}

export default {
  title: '5,000 loopback fetches, each with its signal, concurrency 8',
  unit: 'ms',
  rounds: 3,
  async measure(fetchAll) {
    const start = performance.now();
    const bodies = await fetchAll(PATHS);
    const elapsed = performance.now() - start;
    if (!isDeepStrictEqual(bodies, PATHS)) throw new Error('Wrong bodies');
    return elapsed;
  },
  entrants: { millrace: () => setUp((paths, get, signal) => mapAll(paths, get, { concurrency, signal })) },
  peers: {
    async 'p-map'() {
      const { default: pMap } = await import('p-map');
      return setUp((paths, get, signal) =>
        pMap(paths, (path) => get(path, { signal }), { concurrency, signal }),
      );
    },
  },
  targets: [faster('millrace', 0.9, 'p-map')],
};
