// One process, which takes one sample. It says when it is ready and how many jobs it has done, and starts and stops when told.
import { once } from 'node:events';
import { jetstream } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { pipeline, sleep } from '../millrace.js';
import { fromJetStream } from '../../dist/node/nats/index.js';

const [entrant, address, name] = process.argv.slice(2);
const connection = await connect({ servers: address });
const consumer = await jetstream(connection).consumers.get('jobs', name);
const stop = new AbortController();
let sum = 0;
let seen = 0;

function parse(message) {
  if (++seen % 500 === 0) process.send({ seen: 500 });
  return message.json();
}

async function bare(options) {
  const messages = await consumer.consume(options);
  stop.signal.addEventListener('abort', () => messages.stop());
  for await (const message of messages) {
    const { id } = parse(message);
    if (id % 2 === 0) sum += id;
    message.ack();
  }
}

const ENTRANTS = {
  'consume, 100': () => bare(),
  'consume, 256': () => bare({ max_messages: 256 }),
  millrace: () =>
    pipeline(fromJetStream(consumer, { signal: stop.signal }))
      .map(parse)
      .filter(({ id }) => id % 2 === 0)
      .batch({ size: 100, maxWait: 20 })
      .forEach((jobs) => jobs.forEach(({ id }) => (sum += id))),
  waiting: () =>
    pipeline(fromJetStream(consumer, { signal: stop.signal, prefetch: 64 }))
      .tap(() => sleep(20), { concurrency: 32 })
      .map(parse)
      .filter(({ id }) => id % 2 === 0)
      .forEach(({ id }) => (sum += id)),
};

process.send('ready');
await once(process, 'message');
process.once('message', () => stop.abort()).once('disconnect', () => stop.abort());
await ENTRANTS[entrant]();
await connection.drain();
process.send({ sum }, () => process.disconnect());
