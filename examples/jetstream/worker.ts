// One worker process. It reports to its parent, which stands for the place where results are stored.
import { type Consumer, jetstream, type JsMsg } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { pipeline, sleep } from 'millrace';

export interface Report {
  job: number;
  redelivered: boolean;
  /** The most messages that this worker has held without acknowledging them. */
  mostHeld: number;
}

const [server = '', workMs] = process.argv.slice(2);
const connection = await connect({ servers: server });
const consumer = await jetstream(connection).consumers.get('jobs', 'workers');

const stop = new AbortController();
process.on('SIGTERM', () => stop.abort()).on('disconnect', () => stop.abort());
let [held, mostHeld] = [0, 0];

/** Asks the server for a message only when the pipeline has room for one. That is the backpressure. */
async function* messages(from: Consumer): AsyncGenerator<JsMsg> {
  while (!stop.signal.aborted) {
    const message = await from.next({ expires: 1000 });
    if (message === null) continue;
    mostHeld = Math.max(mostHeld, ++held);
    yield message;
  }
}

function store(report: Report): Promise<void> {
  return new Promise((resolve, reject) =>
    process.send?.(report, (error: Error | null) => (error ? reject(error) : resolve())),
  );
}

// On SIGTERM the source ends, and the stages finish what they hold.
await pipeline(messages(consumer))
  .tap((_, { signal }) => sleep(Number(workMs), { signal }), { name: 'work', concurrency: 4, ordered: false })
  .tap((message) => store({ job: message.json(), redelivered: message.redelivered, mostHeld }), {
    name: 'store',
  })
  // Last, so that a crash anywhere before it has the server deliver the job again.
  .forEach(async (message) => {
    await message.ackAck();
    held--;
  });
await connection.drain();
if (process.connected) process.disconnect();
