// Asks the server for messages, with the client's `fetch`. Its `consume` cannot serve: with a callback it has no bound,
// and without one it hides the messages that wait, which then cannot be renewed. Invariants:
// - One pull is open at a time, which keeps the server's order. It is read as fast as it comes.
// - A pull is left to expire. Stopping it would drop the messages on the wire, to wait out `ack_wait`.
// - A pull is sized by the messages before it, since the client can limit its count or its bytes, but not both.
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import { now } from '../core/schedule/now.js';
import type { JetStreamConsumer, Pull, JetStreamMessage } from './client.js';
import { type ConnectionMonitor, RETRY_MS } from './connection-monitor.js';
import { PULL_MS, type ConsumerConfig } from './consumer-config.js';

/** After a stop, a pull that is silent for this many periods of `PULL_MS` has lost its server. */
const LAST_PERIODS = 3;
/** The server cuts off a client for which it has buffered twice this, and what was in the buffer waits out `ack_wait`. */
const PULL_BYTES = 32 * 2 ** 20;
/** The largest message that a server takes by default. */
const FIRST_SIZE = 2 ** 20;

function sizeOf(message: JetStreamMessage & { readonly data?: { readonly length: number } }): number {
  return message.data?.length ?? 0;
}

export interface PullEvents {
  onMessage(message: JetStreamMessage): void;
  /** It is no longer `open`, or may be `ready` again. */
  onChange(): void;
}

export class Puller {
  /** Whether the server may still send messages. */
  open = false;
  ready = false;
  readonly #consumer: JetStreamConsumer;
  readonly #monitor: ConnectionMonitor;
  readonly #events: PullEvents;
  #messages: Pull | undefined;
  /** The size to allow for in a message. It follows larger ones at once, and smaller ones by half with each pull. */
  #size = FIRST_SIZE;
  #started = false;
  #stopped = false;
  #stopTimer: StopTimer | undefined;

  constructor(consumer: JetStreamConsumer, monitor: ConnectionMonitor, events: PullEvents) {
    this.#consumer = consumer;
    this.#monitor = monitor;
    this.#events = events;
  }

  start(): void {
    if (this.#started) return;
    this.#started = true;
    void this.#checkConsumer();
  }

  /** It must be `ready`. */
  pull(most: number): void {
    this.ready = false;
    this.open = true;
    const fitting = Math.max(1, Math.floor(PULL_BYTES / this.#size));
    void this.#fetch(Math.min(most, fitting, (this.#monitor.config as ConsumerConfig).maxBatch));
  }

  stop(): void {
    if (this.#stopped) return;
    this.#started = this.#stopped = true;
    this.ready = false;
    this.#stopTimer?.();
    if (this.open) this.#abandonAfter(LAST_PERIODS);
  }

  /** For when no message is of use any more. */
  abandon(): void {
    this.stop();
    this.#messages?.stop();
  }

  // Several timers and not one, so that the socket is read in between even if the thread was blocked.
  #abandonAfter(periods: number): void {
    this.#stopTimer?.();
    this.#stopTimer = startTimer(PULL_MS, () =>
      periods > 1 ? this.#abandonAfter(periods - 1) : this.abandon(),
    );
  }

  async #fetch(count: number): Promise<void> {
    const started = now();
    let sound = false;
    try {
      this.#messages = await this.#consumer.fetch({ max_messages: count, expires: PULL_MS });
      for await (const message of this.#messages) {
        this.#size = Math.max(sound ? this.#size : this.#size / 2, sizeOf(message), 1);
        sound = true;
        if (this.#stopped) this.#abandonAfter(LAST_PERIODS);
        this.#events.onMessage(message);
      }
      // One that ends early and empty has been turned away, and must not be repeated at once.
      sound ||= now() - started >= RETRY_MS;
    } catch (error) {
      sound = false;
      this.#monitor.reportError(error);
    }
    this.#messages = undefined;
    this.open = false;
    if (this.#stopped) this.#stopTimer?.();
    else if (sound) this.ready = true;
    else this.#checkConsumerLater();
    this.#events.onChange();
  }

  #checkConsumerLater(): void {
    this.#stopTimer = startTimer(RETRY_MS, () => void this.#checkConsumer());
  }

  async #checkConsumer(): Promise<void> {
    const reached = await this.#monitor.check();
    if (this.#stopped) return;
    if (!reached) return this.#checkConsumerLater();
    this.ready = true;
    this.#events.onChange();
  }
}
