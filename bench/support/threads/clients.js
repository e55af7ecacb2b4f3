// Each starts a library's threads, and gives an object with the tasks as async methods.
import { Worker } from 'node:worker_threads';

const spawn = (library) => new Worker(new URL('worker.js', import.meta.url), { workerData: library });

export const clients = {
  async millrace(threads = 1, options = {}) {
    const { threadActor, threadPool } = await import('../../../dist/node/threads/index.js');
    return threads === 1
      ? threadActor(() => spawn('millrace'), options)
      : threadPool(() => spawn('millrace'), { threads });
  },
  async birpc() {
    const worker = spawn('birpc');
    const options = {
      post: (data) => worker.postMessage(data),
      on: (hear) => worker.on('message', hear),
      timeout: -1,
    };
    return (await import('birpc')).createBirpc({}, options);
  },
  async comlink() {
    const remote = (await import('comlink')).wrap(endpointOf(spawn('comlink')));
    return { addOne: remote.addOne, addOneTo: remote.addOneTo };
  },
  async piscina(threads = 1) {
    const filename = new URL('piscina-worker.js', import.meta.url).href;
    const pool = new (await import('piscina')).Piscina({
      filename,
      minThreads: threads,
      maxThreads: threads,
    });
    const one = (name) => (value) => pool.run(value, { name });
    const many =
      (name) =>
      (...values) =>
        pool.run(values, { name });
    return { addOne: one('addOne'), addOneTo: one('addOneTo'), churn: many('churn'), block: many('block') };
  },
};

/** Comlink wants an event target, and a Node worker is an emitter. */
function endpointOf(worker) {
  const listeners = new Map();
  return {
    postMessage: (data, transfers) => worker.postMessage(data, transfers),
    addEventListener(_, listener) {
      listeners.set(listener, (data) => listener({ data }));
      worker.on('message', listeners.get(listener));
    },
    removeEventListener: (_, listener) => worker.off('message', listeners.get(listener)),
  };
}

/** The set-up of each of `names`. `runWith(client)` gives its `run`. */
export function setUps(names, runWith, threads) {
  return Object.fromEntries(names.map((name) => [name, async () => runWith(await clients[name](threads))]));
}

export const PEERS = ['birpc', 'comlink', 'piscina'];
