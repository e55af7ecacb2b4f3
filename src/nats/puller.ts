// Asks the server for messages, with the client's `fetch`. The client's `consume` does not suit us. With a callback it
// has no bound, and without a callback it hides the waiting messages, so we could not extend their deadlines. Invariants:
// - One pull is open at a time, which keeps the server's order. Its messages are read as soon as they arrive.
// - A pull is left to expire. Stopping it early would drop the messages in transit, which would then wait out `ack_wait`.
import { now } from '../core/schedule/now.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import type { JetStreamConsumer, JetStreamMessage, Pull } from './client.js';
import { type ConnectionMonitor, RETRY_MS } from './connection-monitor.js';
import { type ConsumerConfig, PULL_MS } from './consumer-config.js';
import { PullSizer } from './pull-sizer.js';
import { PullWatchdog } from './pull-watchdog.js';

// After a stop, an unreachable server must not hold up the exit. So we abandon the open pull once it has been silent for
// twice as long as a recent message took to arrive, within these bounds.
const SHORTEST_SILENCE_MS = 3000;
const LONGEST_SILENCE_MS = 30_000;

export interface PullEvents {
  onMessage(message: JetStreamMessage): void;
  /** Called when `isOpen` has become false or `isReady` has become true. */
  onChange(): void;
}

export class Puller {
  /** Whether a pull is open, so the server may still send messages. */
  isOpen = false;
  /** Whether `openPull` may be called. */
  isReady = false;
  readonly #consumer: JetStreamConsumer;
  readonly #monitor: ConnectionMonitor;
  readonly #events: PullEvents;
  readonly #sizer = new PullSizer();
  #pull: Pull | undefined;
  #isStarted = false;
  #isStopped = false;
  #stopTimer: StopTimer | undefined;

  constructor(consumer: JetStreamConsumer, monitor: ConnectionMonitor, events: PullEvents) {
    this.#consumer = consumer;
    this.#monitor = monitor;
    this.#events = events;
  }

  /** Reads the consumer's settings, and then becomes ready. Later calls do nothing. */
  start(): void {
    if (this.#isStarted) return;
    this.#isStarted = true;
    void this.#checkConsumer();
  }

  openPull(most: number): void {
    this.isReady = false;
    this.isOpen = true;
    const { maxBatch } = this.#monitor.config as ConsumerConfig;
    void this.#fetch(Math.min(most, maxBatch, this.#sizer.startPull()));
  }

  /** Starts no more pulls, but lets the open pull finish. */
  stop(): void {
    if (this.#isStopped) return;
    this.#isStarted = this.#isStopped = true;
    this.isReady = false;
    this.#stopTimer?.();
    if (this.isOpen) this.#abandonIfSilent();
  }

  /** Stops, and drops whatever the open pull would still bring. */
  abandon(): void {
    this.stop();
    this.#pull?.stop();
  }

  #abandonIfSilent(): void {
    const expected = Math.max(2 * this.#sizer.msPerMessage, SHORTEST_SILENCE_MS);
    this.#abandonAfter(Math.min(expected, LONGEST_SILENCE_MS));
  }

  // If the thread is blocked, a single timer would fire before the socket is read. So we wait in several steps.
  #abandonAfter(ms: number): void {
    this.#stopTimer?.();
    this.#stopTimer = startTimer(PULL_MS, () =>
      ms > PULL_MS ? this.#abandonAfter(ms - PULL_MS) : this.abandon(),
    );
  }

  async #fetch(count: number): Promise<void> {
    let canPullAgain = false;
    try {
      const startedAt = now();
      this.#pull = await this.#consumer.fetch({ max_messages: count, expires: PULL_MS });
      const hadMessages = await this.#read(this.#pull);
      // If a pull ends early with no messages, the server has refused it. Repeating it at once would be a busy loop.
      canPullAgain = hadMessages || now() - startedAt >= RETRY_MS;
    } catch (error) {
      this.#monitor.reportError(error);
    }
    this.#pull = undefined;
    this.isOpen = false;
    if (this.#isStopped) this.#stopTimer?.();
    else if (canPullAgain) this.isReady = true;
    else this.#checkConsumerLater();
    this.#events.onChange();
  }

  /** Reads a pull to its end, and returns whether it brought any messages. */
  async #read(pull: Pull): Promise<boolean> {
    const watchdog = new PullWatchdog(pull, this.#monitor);
    let hadMessages = false;
    try {
      for await (const message of pull) {
        hadMessages = true;
        watchdog.reportMessage();
        this.#sizer.record(message);
        if (this.#isStopped) this.#abandonIfSilent();
        this.#events.onMessage(message);
      }
    } finally {
      watchdog.stop();
    }
    return hadMessages;
  }

  #checkConsumerLater(): void {
    this.#stopTimer = startTimer(RETRY_MS, () => void this.#checkConsumer());
  }

  async #checkConsumer(): Promise<void> {
    const isAnswered = await this.#monitor.check();
    if (this.#isStopped) return;
    if (!isAnswered) return this.#checkConsumerLater();
    this.isReady = true;
    this.#events.onChange();
  }
}
