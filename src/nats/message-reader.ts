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
import { Contact } from './contact.js';
import { Leases } from './leases.js';
import { Outbox } from './outbox.js';
import { Puller } from './puller.js';
import { PULL_MS } from './terms.js';
import { growingDelay, type Verdict } from './verdict.js';

export class MessageReader extends Reader {
  readonly #prefetch: number;
  readonly #contact: Contact;
  readonly #leases: Leases;
  readonly #outbox: Outbox;
  readonly #puller: Puller;
  readonly #fetched = new Ring<JetStreamMessage>();
  readonly #unwanted = new Ring<JetStreamMessage>();
  /** How many skipped messages wait for their verdict. */
  #undecided = 0;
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
    const advanced = (): void => this.#advance();
    this.#prefetch = prefetch;
    this.#contact = new Contact(consumer, (error) => this.#lost(error));
    this.#leases = new Leases(this.#contact);
    this.#outbox = new Outbox(consumer, this.#contact, this.#leases, advanced);
    this.#puller = new Puller(consumer, this.#contact, {
      received: (message) => this.#received(message),
      advanced,
    });
    if (signal?.aborted) this.#stop();
    else if (signal !== undefined) this.#watch = startWatch(signal, { cancel: () => this.#finish() });
  }

  settle(message: JetStreamMessage, verdict: Verdict): void {
    this.#outbox.post(message, verdict);
  }

  /** If `decide` fails or gives nothing, the message gets the growing delay. */
  async skip(message: JetStreamMessage, decide: () => Promise<Verdict | undefined>): Promise<void> {
    let verdict: Verdict | undefined;
    this.#undecided++;
    try {
      verdict = await decide();
    } finally {
      this.#undecided--;
      this.settle(message, verdict ?? growingDelay(message));
    }
  }

  giveBack(message: JetStreamMessage): void {
    // It was for a branch of `route` that has left.
    if (!this.#stopped) return this.settle(message, growingDelay(message));
    this.#unwanted.push(message);
    this.#advance();
  }

  override withdraw(): void {
    this.isReadPending = false;
  }

  protected pull(): void {
    if (this.#stopped) return this.end(undefined);
    if (this.#fetched.size > 0) this.give(this.#fetched.shift(), undefined);
    else this.#puller.start();
    this.#advance();
  }

  protected shut(): Closing {
    this.isReadPending = false;
    this.#outbox.close();
    this.#stop();
    return new Promise((resolve) => {
      this.#onClosed = () => resolve(undefined);
      this.#advance();
    });
  }

  #received(message: JetStreamMessage): void {
    if (this.#contact.over || this.#leases.covers(message)) return;
    this.#leases.add(message);
    if (this.#stopped) this.#unwanted.push(message);
    else if (this.isReadPending) this.give(message, undefined);
    else if (this.#fetched.size < this.#prefetch) this.#fetched.push(message);
    // After a reconnection the client repeats its whole pull. The delay lets that expire.
    else this.settle(message, PULL_MS);
  }

  #advance(): void {
    const puller = this.#puller;
    if (puller.open) return;
    while (this.#unwanted.size > 0) this.settle(this.#unwanted.shift(), 0);
    const room = this.#prefetch - this.#fetched.size - this.#undecided - this.#outbox.unsent;
    // Half at a time makes for few pulls, and leaves work for while the next is on its way.
    if (puller.ready && room >= this.#prefetch / 2) puller.pull(room);
    if (this.#onClosed === undefined || this.#leases.size > 0 || this.#outbox.busy) return;
    this.#contact.over = true;
    this.#leases.clear();
    this.#onClosed();
  }

  #stop(): void {
    this.#stopped = true;
    this.#watch?.fanOut.remove(this.#watch);
    this.#watch = undefined;
    this.#puller.stop();
    while (this.#fetched.size > 0) this.#unwanted.push(this.#fetched.shift());
  }

  #finish(): void {
    this.#stop();
    this.#advance();
    if (this.isReadPending) this.end(undefined);
  }

  /** Nothing can be acknowledged any more, so the failure does not wait behind the messages inside. */
  #lost(error: unknown): void {
    this.#leases.clear();
    this.#outbox.clear();
    this.#puller.abandon();
    this.events.failed(error);
    this.#finish();
  }
}
