// A fake consumer at the far end of a slow link. Messages and answers share the link, and arrive in the order sent.
import { Channel } from 'millrace';
import { FakeConsumer, type FakeMessage, named } from './fake-consumer.js';

/** Unless `clearTimers` is called, the real client fails a pull after about this much silence. */
const HEARTBEAT_TIMEOUT_MS = 1500;

export class SlowConsumer extends FakeConsumer {
  /** How long the link takes to carry one message. */
  msPerMessage = 0;
  /** How many of the next pulls never reach the server. */
  pullsToLose = 0;
  /** When the link will have carried everything that the server has sent. */
  #idleAt = 0;

  override answer(timeout: number) {
    this.latency = this.#backlogMs();
    return super.answer(timeout);
  }

  override async fetch(options: { max_messages: number; expires: number }) {
    const arrived = new Channel<FakeMessage>({ capacity: Infinity });
    const heartbeatCheck = setTimeout(() => arrived.close(named('JetStreamError')), HEARTBEAT_TIMEOUT_MS);
    if (this.pullsToLose > 0) this.pullsToLose--;
    else void this.#carry(await super.fetch(options), arrived);
    return {
      [Symbol.asyncIterator]: () => arrived[Symbol.asyncIterator](),
      stop: () => arrived.close(),
      clearTimers: () => clearTimeout(heartbeatCheck),
    };
  }

  #backlogMs() {
    return Math.max(0, this.#idleAt - Date.now());
  }

  async #carry(sent: AsyncIterable<FakeMessage>, arrived: Channel<FakeMessage>) {
    for await (const message of sent) {
      this.#idleAt = Date.now() + this.#backlogMs() + this.msPerMessage;
      setTimeout(() => arrived.trySend(message), this.#backlogMs());
    }
    setTimeout(() => arrived.close(), this.#backlogMs());
  }
}
