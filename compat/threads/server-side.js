// With the argument `web`, on the runtime's own Worker. It ends with an idle thread, which must not keep it alive.
import * as nodeThreads from 'node:worker_threads';
import { threadActor } from 'millrace/threads';
import { check } from './checks.js';

const { Worker } = process.argv.includes('web') ? globalThis : nodeThreads;
const starter = (file) => () => new Worker(new URL(file, import.meta.url), { type: 'module' });

console.log(
  JSON.stringify(await check({ spawn: starter('worker.js'), spawnMissing: starter('missing.js') })),
);
// Deno waits for any web worker, and cannot end the one that loops.
if ('Deno' in globalThis && Worker === globalThis.Worker) process.exit(0);
await threadActor(starter('worker.js')).echo(1);
