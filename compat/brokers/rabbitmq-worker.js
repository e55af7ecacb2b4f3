// A worker process that runs the RabbitMQ recipe, and appends each order that it saves to a file. It never calls
// `process.exit`, so it ends only if the recipe leaves nothing open.
import { appendFileSync } from 'node:fs';
import { sleep } from '../../dist/node/index.js';

const [recipe, url, queue, log, failAt] = process.argv.slice(2);
const { serve } = await import(recipe);

async function save(order, { signal }) {
  await sleep(10 + (order % 7), { signal });
  if (`${order}` === failAt) throw new Error('database is down');
  appendFileSync(log, `${order}\n`);
}

const stop = new AbortController();
process.once('SIGTERM', () => stop.abort());
try {
  await serve(url, queue, stop.signal, save);
} catch (error) {
  console.log(error.message);
  process.exitCode = 1;
}
