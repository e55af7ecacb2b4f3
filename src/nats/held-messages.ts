// The messages that have arrived and are not yet acknowledged. The server would redeliver each of them after `ack_wait`,
// so one timer renews them all in rounds. To renew a message is to tell the server that work on it continues.
import { Alarm } from '../core/schedule/alarm.js';
import { now } from '../core/schedule/now.js';
import { isAckSent } from './ack.js';
import type { JetStreamMessage } from './client.js';
import type { ConnectionMonitor } from './connection-monitor.js';
import type { ConsumerConfig } from './consumer-config.js';

/** A message waits at most two rounds for a renewal, which leaves half of its deadline for delays. */
const ROUNDS_PER_DEADLINE = 4;

/** A recreated stream uses the same sequence numbers again, so it takes the timestamp too to identify a message. */
function positionOf(message: JetStreamMessage): { streamSequence?: number; timestampNanos?: number } {
  return message.info as object;
}

export class HeldMessages {
  readonly #monitor: ConnectionMonitor;
  /** The time at which each message arrived, oldest first. */
  readonly #arrivals = new Map<JetStreamMessage, number>();
  readonly #bySequence = new Map<number | undefined, JetStreamMessage>();
  readonly #replaced = new WeakSet<JetStreamMessage>();
  readonly #alarm = new Alarm(() => this.#renew(), true);
  #isScheduled = false;

  constructor(monitor: ConnectionMonitor) {
    this.#monitor = monitor;
  }

  get size(): number {
    return this.#arrivals.size;
  }

  /** Whether we hold an earlier delivery of this message. Acknowledging that delivery also acknowledges this delivery. */
  hasEarlierDelivery(message: JetStreamMessage): boolean {
    const { streamSequence, timestampNanos } = positionOf(message);
    const held = streamSequence === undefined ? undefined : this.#bySequence.get(streamSequence);
    return held !== undefined && !isAckSent(held) && positionOf(held).timestampNanos === timestampNanos;
  }

  /**
   * Whether the message's stream was recreated, and a new message has taken its sequence number. The server matches an
   * acknowledgement by that number alone, so acknowledging the old message would settle the new one.
   */
  isReplaced(message: JetStreamMessage): boolean {
    return this.#replaced.has(message);
  }

  add(message: JetStreamMessage): void {
    const { streamSequence, timestampNanos } = positionOf(message);
    const held = this.#bySequence.get(streamSequence);
    if (held !== undefined && positionOf(held).timestampNanos !== timestampNanos) this.#replaced.add(held);
    this.#bySequence.set(streamSequence, message);
    this.#arrivals.set(message, now());
    if (!this.#isScheduled) this.#scheduleRound();
  }

  /** This leaves the timer running. Otherwise a busy source would start a new timer for each message. */
  remove(message: JetStreamMessage): void {
    this.#arrivals.delete(message);
    const { streamSequence } = positionOf(message);
    if (this.#bySequence.get(streamSequence) === message) this.#bySequence.delete(streamSequence);
  }

  clear(): void {
    this.#arrivals.clear();
    this.#bySequence.clear();
    this.#alarm.set(Infinity);
  }

  #roundMs(): number {
    return (this.#monitor.config as ConsumerConfig).renewWithin / ROUNDS_PER_DEADLINE;
  }

  #scheduleRound(): void {
    this.#isScheduled = true;
    this.#alarm.set(now() + this.#roundMs());
  }

  #renew(): void {
    this.#isScheduled = false;
    if (this.#arrivals.size === 0) return;
    this.#scheduleRound();
    const renewIfArrivedBy = now() - this.#roundMs();
    let renewed = false;
    try {
      for (const [message, arrived] of this.#arrivals) {
        if (arrived > renewIfArrivedBy) break;
        if (!this.isReplaced(message)) message.working();
        renewed = true;
      }
    } catch (error) {
      this.#monitor.reportError(error);
    }
    // The server does not answer a renewal, and a full worker sends nothing else. Without this check, the worker would
    // not notice a deleted consumer or a changed `ack_wait`.
    if (renewed) void this.#monitor.check();
  }
}
