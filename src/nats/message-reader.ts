// The source that `fromJetStream` passes to `track`. Invariants:
// - Each message is in `held` from its arrival until its acknowledgement is sent. During that time it is also in exactly
//   one of `fetched`, the pipeline, `onSkipped`, `toReturn` and the `AckSender`. A second delivery of it is ignored.
// - A pull asks for no more than `prefetch`, less three counts: the messages in `fetched`, the messages that wait for
//   `onSkipped`, and the acknowledgements that have not been sent.
// - An unfinished message is never returned in a way that lets this run pull it again at once, which would only use up
//   its deliveries. While the source runs, the message gets a delay. After a stop, it waits for the open pull to end.
// - The close ends once the server has confirmed every acknowledgement, or the source has failed.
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
  /** How many skipped messages are waiting for the answer of `onSkipped`. */
  #awaitingOnSkipped = 0;
  #isStopped = false;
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
    if (signal?.aborted) this.#stopFetching();
    else if (signal !== undefined) this.#watch = startWatch(signal, { cancel: () => this.#endSource() });
  }

  settle(message: JetStreamMessage, kind: AckKind): void {
    this.#ackSender.enqueue(message, kind);
  }

  /** If `decide` throws or returns nothing, the message is redelivered after the default backoff. */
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
    // While the source runs, a message is unfinished only if its branch of `route` has stopped reading.
    if (!this.#isStopped) return this.settle(message, backoffDelay(message));
    this.#toReturn.push(message);
    this.#advance();
  }

  override withdraw(): void {
    this.isReadPending = false;
  }

  protected pull(): void {
    if (this.#isStopped) return this.end(undefined);
    if (this.#fetched.size > 0) this.give(this.#fetched.shift(), undefined);
    else this.#puller.start();
    this.#advance();
  }

  protected shut(): Closing {
    this.isReadPending = false;
    this.#ackSender.startCloseTimeout();
    this.#stopFetching();
    return new Promise((resolve) => {
      this.#onClosed = () => resolve(undefined);
      this.#advance();
    });
  }

  #onMessage(message: JetStreamMessage): void {
    // On a slow link, the confirmations that a close waits for queue behind messages. The server is not silent, so wait on.
    if (this.#onClosed !== undefined) this.#ackSender.startCloseTimeout();
    if (this.#monitor.isEnded || this.#held.hasEarlierDelivery(message)) return;
    this.#held.add(message);
    if (this.#isStopped) this.#toReturn.push(message);
    else if (this.isReadPending) this.give(message, undefined);
    else if (this.#fetched.size < this.#prefetch) this.#fetched.push(message);
    // After a reconnection the client repeats its whole pull, which can bring more than we have room for. We return the
    // excess with a delay, so that the same pull does not bring it back.
    else this.settle(message, PULL_MS);
  }

  /** Takes whichever step has become possible: returning messages, starting a pull, or completing the close. */
  #advance(): void {
    const puller = this.#puller;
    if (puller.isOpen) return;
    while (this.#toReturn.size > 0) this.settle(this.#toReturn.shift(), 0);
    const room = this.#prefetch - this.#fetched.size - this.#awaitingOnSkipped - this.#ackSender.unsent;
    // Refilling at half keeps the number of pulls low, and leaves work to do while the next messages are on their way.
    if (puller.isReady && room >= this.#prefetch / 2) puller.openPull(room);
    if (this.#onClosed === undefined || this.#held.size > 0 || this.#ackSender.isBusy) return;
    this.#monitor.end();
    this.#held.clear();
    this.#onClosed();
  }

  #stopFetching(): void {
    this.#isStopped = true;
    this.#watch?.fanOut.remove(this.#watch);
    this.#watch = undefined;
    this.#puller.stop();
    while (this.#fetched.size > 0) this.#toReturn.push(this.#fetched.shift());
  }

  #endSource(): void {
    this.#stopFetching();
    this.#advance();
    if (this.isReadPending) this.end(undefined);
  }

  /** No message can be acknowledged any more. So we fail the run at once, and do not let the stages finish their work. */
  #fail(error: unknown): void {
    this.#held.clear();
    this.#ackSender.clear();
    this.#puller.abandon();
    this.events.failed(error);
    this.#endSource();
  }
}
