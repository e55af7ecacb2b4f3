import { Alarm } from '../core/schedule/alarm.js';
import { now } from '../core/schedule/now.js';
import type { JetStreamMessage } from './client.js';
import type { ConnectionMonitor } from './connection-monitor.js';
import type { ConsumerConfig } from './consumer-config.js';
import { isAckSent } from './ack.js';

/** A message waits at most two rounds for a renewal, which leaves half of its deadline for delays. */
const ROUNDS_PER_DEADLINE = 4;

/** The client gives both. The time tells apart messages of a stream that was made anew. */
function positionOf(message: JetStreamMessage): { streamSequence?: number; timestampNanos?: number } {
  return message.info as object;
}

/** The messages that have had no verdict. One timer keeps the server from delivering them again. */
export class HeldMessages {
  readonly #monitor: ConnectionMonitor;
  /** When each arrived. */
  readonly #held = new Map<JetStreamMessage, number>();
  readonly #bySequence = new Map<number | undefined, JetStreamMessage>();
  readonly #alarm = new Alarm(() => this.#renew(), true);
  #ticking = false;

  constructor(monitor: ConnectionMonitor) {
    this.#monitor = monitor;
  }

  get size(): number {
    return this.#held.size;
  }

  /** Whether an earlier delivery of it is held. The server takes a verdict on that for this one too. */
  hasEarlierDelivery(message: JetStreamMessage): boolean {
    const { streamSequence, timestampNanos } = positionOf(message);
    const held = streamSequence === undefined ? undefined : this.#bySequence.get(streamSequence);
    return held !== undefined && !isAckSent(held) && positionOf(held).timestampNanos === timestampNanos;
  }

  add(message: JetStreamMessage): void {
    this.#bySequence.set(positionOf(message).streamSequence, message);
    this.#held.set(message, now());
    if (!this.#ticking) this.#tick();
  }

  /** It leaves the timer alone, or a busy source would start one for each message. */
  remove(message: JetStreamMessage): void {
    this.#held.delete(message);
    const { streamSequence } = positionOf(message);
    if (this.#bySequence.get(streamSequence) === message) this.#bySequence.delete(streamSequence);
  }

  clear(): void {
    this.#held.clear();
    this.#bySequence.clear();
    this.#alarm.set(Infinity);
  }

  #round(): number {
    return (this.#monitor.config as ConsumerConfig).renewWithin / ROUNDS_PER_DEADLINE;
  }

  #tick(): void {
    this.#ticking = true;
    this.#alarm.set(now() + this.#round());
  }

  #renew(): void {
    this.#ticking = false;
    if (this.#held.size === 0) return;
    this.#tick();
    const latest = now() - this.#round();
    let renewed = false;
    try {
      for (const [message, arrived] of this.#held) {
        if (arrived > latest) break;
        message.working();
        renewed = true;
      }
    } catch (error) {
      this.#monitor.reportError(error);
    }
    // A renewal gets no answer, so a worker that is full would not otherwise hear of a loss or a new deadline.
    if (renewed) void this.#monitor.check();
  }
}
