// What the tests of fromJetStream share. They run on a fake consumer and fake time. compat/nats uses real servers.
import { fromJetStream, type JetStreamOptions } from 'millrace/nats';
import { advance as jump, flush } from '../support/async.js';
import { FakeConsumer, type FakeMessage } from './fake-consumer.js';

export type Use = (source: AsyncIterable<FakeMessage>) => Promise<unknown>;

export const boom = new Error('boom');
export const nothing = () => {};
/** The lines that `FakeConsumer.acks` returns when each of `ids` got the acknowledgement `word`. */
export const each = (word: string, ids: number[]) => ids.map((id) => `${word} ${id}`).sort();
/** Lets the work that has just been started run, and then moves the clock. */
export const advance = (ms: number) => flush().then(() => jump(ms));

/** Creates a source on a fake consumer that has the messages `ids` and the settings `config`. */
export function open(ids: number[], options: JetStreamOptions<FakeMessage> = {}, config = {}) {
  const server = new FakeConsumer(ids, config);
  const stop = new AbortController();
  return { server, stop, source: fromJetStream(server, { signal: stop.signal, ...options }) };
}
