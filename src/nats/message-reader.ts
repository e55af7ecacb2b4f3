// The source under `track`. Invariants:
// - Each message that arrives has a lease until its verdict is sent. Till then it is in one place: `fetched`, the
//   pipeline, `onSkipped`, `unwanted` or the outbox. A second delivery of it meanwhile is ignored.
// - A pull asks for no more than `prefetch`, less what is held outside the pipeline.
// - No unfinished message is given back for this run to pull again at once, which would only spend its deliveries.
//   It gets a delay while the source goes on, and after that waits for the open pull to end.
// - The close ends once the server has confirmed every verdict, or the contact is lost.
import { startWatch, type SignalWatch } from '../core/signal/watch.js';
import { Ring } from '../core/collections/ring.js';
import { type Closing, Reader, type ReaderEvents } from '../pipeline/sources/reader.js';
import type { JetStreamConsumer, JetStreamMessage } from './client.js';
import { ConnectionMonitor } from './connection-monitor.js';
import { HeldMessages } from './held-messages.js';
import { AckSender } from './ack-sender.js';
import { Puller } from './puller.js';
import { PULL_MS } from './consumer-config.js';
import { backoffDelay, type AckKind } from './ack.js';

export class MessageReader extends Reader {
  readonly #prefetch: number;
  readonly #monitor: ConnectionMonitor;
  readonly #held: HeldMessages;
  readonly #ackSender: AckSender;
  readonly #puller: Puller;
  readonly #fetched = new Ring<JetStreamMessage>();
  readonly #toReturn = new Ring<JetStreamMessage>();
  /** How many skipped messages wait for their verdict. */
  #awaitingOnSkipped = 0;
  #stopped = false;
  #watch: SignalWatch | undefined;
  #onClosed: (() => void) | undefined;

  constructor(
    events: ReaderEvents,
    consumer: JetStreamConsumer,
    prefetch: number,
    signal: AbortSignal | undefined,
  ) {
    super(events);
    const onChange = (): void => this.#advance();
    this.#prefetch = prefetch;
    this.#monitor = new ConnectionMonitor(consumer, (error) => this.#fail(error));
    this.#held = new HeldMessages(this.#monitor);
    this.#ackSender = new AckSender(consumer, this.#monitor, this.#held, onChange);
    this.#puller = new Puller(consumer, this.#monitor, {
      onMessage: (message) => this.#onMessage(message),
      onChange,
    });
    if (signal?.aborted) this.#stop();
    else if (signal !== undefined) this.#watch = startWatch(signal, { cancel: () => this.#finish() });
  }

  settle(message: JetStreamMessage, kind: AckKind): void {
    this.#ackSender.enqueue(message, kind);
  }

  /** If `decide` fails or gives nothing, the message gets the growing delay. */
  async skip(message: JetStreamMessage, decide: () => Promise<AckKind | undefined>): Promise<void> {
    let kind: AckKind | undefined;
    this.#awaitingOnSkipped++;
    try {
      kind = await decide();
    } finally {
      this.#awaitingOnSkipped--;
      this.settle(message, kind ?? backoffDelay(message));
    }
  }

  giveBack(message: JetStreamMessage): void {
    // It was for a branch of `route` that has left.
    if (!this.#stopped) return this.settle(message, backoffDelay(message));
    this.#toReturn.push(message);
    this.#advance();
  }

  override withdraw(): void {
    this.pulling = false;
  }

  protected pull(): void {
    if (this.#stopped) return this.end(undefined);
    if (this.#fetched.size > 0) this.give(this.#fetched.shift(), undefined);
    else this.#puller.start();
    this.#advance();
  }

  protected shut(): Closing {
    this.pulling = false;
    this.#ackSender.close();
    this.#stop();
    return new Promise((resolve) => {
      this.#onClosed = () => resolve(undefined);
      this.#advance();
    });
  }

  #onMessage(message: JetStreamMessage): void {
    if (this.#monitor.isEnded || this.#held.hasEarlierDelivery(message)) return;
    this.#held.add(message);
    if (this.#stopped) this.#toReturn.push(message);
    else if (this.pulling) this.give(message, undefined);
    else if (this.#fetched.size < this.#prefetch) this.#fetched.push(message);
    // After a reconnection the client repeats its whole pull. The delay lets that expire.
    else this.settle(message, PULL_MS);
  }

  #advance(): void {
    const puller = this.#puller;
    if (puller.open) return;
    while (this.#toReturn.size > 0) this.settle(this.#toReturn.shift(), 0);
    const room = this.#prefetch - this.#fetched.size - this.#awaitingOnSkipped - this.#ackSender.unsent;
    // Half at a time makes for few pulls, and leaves work for while the next is on its way.
    if (puller.ready && room >= this.#prefetch / 2) puller.pull(room);
    if (this.#onClosed === undefined || this.#held.size > 0 || this.#ackSender.busy) return;
    this.#monitor.isEnded = true;
    this.#held.clear();
    this.#onClosed();
  }

  #stop(): void {
    this.#stopped = true;
    this.#watch?.fanOut.remove(this.#watch);
    this.#watch = undefined;
    this.#puller.stop();
    while (this.#fetched.size > 0) this.#toReturn.push(this.#fetched.shift());
  }

  #finish(): void {
    this.#stop();
    this.#advance();
    if (this.pulling) this.end(undefined);
  }

  /** Nothing can be acknowledged any more, so the failure does not wait behind the messages inside. */
  #fail(error: unknown): void {
    this.#held.clear();
    this.#ackSender.clear();
    this.#puller.abandon();
    this.events.failed(error);
    this.#finish();
  }
}
