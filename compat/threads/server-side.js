// With the argument `web`, on the runtime's own Worker. It ends with an idle thread, where one can be let go of.
import * as nodeThreads from 'node:worker_threads';
import { threadActor } from 'millrace/threads';
import { check } from './checks.js';

const { Worker } = process.argv.includes('web') ? globalThis : nodeThreads;
const starter = (file) => () => new Worker(new URL(file, import.meta.url), { type: 'module' });

console.log(
  JSON.stringify(await check({ spawn: starter('worker.js'), spawnMissing: starter('missing.js') })),
);
if ('unref' in Worker.prototype) await threadActor(starter('worker.js')).echo(1);
