// A worker process. It writes down each job that it has done, in a way that SIGKILL cannot undo.
import { appendFileSync } from 'node:fs';
import { jetstream } from '@nats-io/jetstream';
import { connectTo } from './broker.js';
import { fromJetStream, PauseTokenSource, pipeline, retry, sleep } from './millrace.js';

const [log, ...addresses] = process.argv.slice(2);
const stop = new AbortController();
const pause = new PauseTokenSource();
process.on('message', (order) => void (order === 'pause' ? pause.pause().catch(() => {}) : pause.resume()));
process.on('SIGTERM', () => stop.abort()).on('disconnect', () => process.exit(1));

const connection = await connectTo(addresses);
const consumer = await retry(
  () => jetstream(connection, { timeout: 1000 }).consumers.get('jobs', 'workers'),
  {
    attempts: 60,
    backoff: () => 250,
  },
);
process.send('ready');
await pipeline(fromJetStream(consumer, { signal: stop.signal }), { pause: pause.token })
  .tap((_, { signal }) => sleep(5, { signal }), { concurrency: 8, ordered: false })
  .batch({ size: 20, maxWait: 20 })
  .forEach((messages) => appendFileSync(log, messages.map((message) => `${message.string()}\n`).join('')));
// At once, so that only what the run itself waited for has reached the server.
process.exit(0);
