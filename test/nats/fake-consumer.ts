// A fake pull consumer and its server. They copy the behaviour of the real client and server that fromJetStream depends on.
import { Channel } from 'millrace';

export const named = (name: string, fields = {}) => Object.assign(new Error(name), { name }, fields);
export const nanos = (ms: number) => ms * 1e6;

export class FakeMessage {
  didAck = false;
  readonly id: number;
  readonly data: { length: number };
  readonly info: { deliveryCount: number; streamSequence: number; timestampNanos: number };
  readonly #server: FakeConsumer;

  constructor(server: FakeConsumer, id: number, deliveryCount: number) {
    this.#server = server;
    this.id = id;
    this.data = { length: server.size };
    this.info = { deliveryCount, streamSequence: id + 1, timestampNanos: server.created };
  }

  ack = () => this.#send('ack');
  term = () => this.#send('term');
  nak = (delay = 0) => this.#send('nak', delay);
  working = () => this.#send('working');

  async ackAck({ timeout }: { timeout: number }) {
    if (this.didAck) return false;
    this.ack();
    await this.#server.answer(timeout);
    return true;
  }

  #send(word: string, delay = 0) {
    if (this.didAck) return;
    this.didAck = word !== 'working';
    if (this.#server.state === 'up') this.#server.hear(word, this.id, delay);
  }
}

export class FakeConsumer {
  state: 'up' | 'down' | 'closed' | 'deleted' = 'up';
  config: object;
  /** How long an answer takes. */
  latency = 0;
  /** The bytes in each message. */
  size = 10;
  /** When the stream was made. */
  created = 0;
  /** What the server has heard, such as `ack 3`. */
  readonly heard: string[] = [];
  /** The size of each pull. */
  readonly pulls: number[] = [];
  readonly pending = new Set<number>();
  readonly deliveries = new Map<number, number>();
  requests = 0;
  pull: { left: number; messages: Channel<FakeMessage>; end(error?: unknown): void } | undefined;
  readonly #queue: number[] = [];

  constructor(ids: number[] = [], config = {}) {
    this.config = config;
    this.publish(...ids);
  }

  publish(...ids: number[]) {
    this.#queue.push(...ids);
    while (this.state === 'up' && this.pull !== undefined && this.#queue.length > 0) {
      const id = this.#queue.shift()!;
      const deliveryCount = (this.deliveries.get(id) ?? 0) + 1;
      this.deliveries.set(id, deliveryCount);
      this.pending.add(id);
      this.pull.messages.trySend(new FakeMessage(this, id, deliveryCount));
      if (--this.pull.left === 0) this.pull.end();
    }
  }

  /** The acknowledgements that the server has received, sorted, without the renewals. */
  acks = () => this.heard.filter((line) => !line.startsWith('working')).sort();

  hear(word: string, id: number, delay: number) {
    this.heard.push(`${word} ${id}${delay > 0 ? ` after ${delay}` : ''}`);
    if (word === 'working' || !this.pending.delete(id) || word !== 'nak') return;
    if (delay === 0) this.publish(id);
    else if (delay < 2 ** 31) setTimeout(() => this.publish(id), delay);
  }

  async answer(timeout: number) {
    this.requests++;
    const heard = this.state === 'up' && this.latency < timeout;
    if (!heard || this.latency > 0)
      await new Promise((resolve) => setTimeout(resolve, heard ? this.latency : timeout));
    if (!heard) throw named('TimeoutError');
  }

  async info() {
    if (this.state === 'closed') throw named('ClosedConnectionError');
    if (this.state === 'deleted') throw named('ConsumerNotFoundError');
    await this.answer(5000);
    return { name: 'workers', config: { ack_policy: 'explicit', ack_wait: nanos(30_000), ...this.config } };
  }

  async fetch({ max_messages, expires }: { max_messages: number; expires: number }) {
    if (this.state === 'closed') throw named('ClosedConnectionError');
    if (this.pull !== undefined) throw named('ClosedConnectionError', { message: 'two pulls at once' });
    this.pulls.push(max_messages);
    const messages = new Channel<FakeMessage>({ capacity: Infinity });
    const end = (error?: unknown) => {
      clearTimeout(timer);
      if (this.pull?.messages === messages) this.pull = undefined;
      if (error === undefined) messages.close();
      else messages.close(error);
    };
    const timer = setTimeout(() => {
      // While it is disconnected, the client leaves a pull open.
      if (this.state !== 'down') end(this.state === 'deleted' ? named('JetStreamError') : undefined);
    }, expires);
    this.pull = { left: max_messages, messages, end };
    this.publish();
    return { [Symbol.asyncIterator]: () => messages[Symbol.asyncIterator](), stop: () => end() };
  }

  reconnect() {
    this.state = 'up';
    this.pull?.end(named('JetStreamError'));
  }
}
