// One worker file for every library but Piscina, which loads piscina-worker.js.
import { parentPort, workerData } from 'node:worker_threads';
import * as tasks from './tasks.js';

// The import hook of `--baseline` does not reach a worker on Node 20, and both threads must run the same build.
const BUILD = process.env.MILLRACE_BASELINE ?? '../../../dist/';

const SERVERS = {
  millrace: async () => (await import(`${BUILD}node/threads/index.js`)).host(() => ({ ...tasks })),
  async birpc() {
    const { createBirpc } = await import('birpc');
    createBirpc(
      { ...tasks },
      { post: (data) => parentPort.postMessage(data), on: (hear) => parentPort.on('message', hear) },
    );
  },
  comlink: async () => (await import('comlink')).expose({ ...tasks }, parentPort),
};

await SERVERS[workerData]();
