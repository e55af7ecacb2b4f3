import { Alarm } from '../core/schedule/alarm.js';
import { now } from '../core/schedule/now.js';
import type { JetStreamMessage } from './client.js';
import type { Contact } from './contact.js';
import type { Terms } from './terms.js';
import { hasVerdict } from './verdict.js';

/** A message waits at most two rounds for a renewal, which leaves half of its deadline for delays. */
const ROUNDS_PER_DEADLINE = 4;

/** The client gives both. The time tells apart messages of a stream that was made anew. */
function placeOf(message: JetStreamMessage): { streamSequence?: number; timestampNanos?: number } {
  return message.info as object;
}

/** The messages that have had no verdict. One timer keeps the server from delivering them again. */
export class Leases {
  readonly #contact: Contact;
  /** When each arrived. */
  readonly #held = new Map<JetStreamMessage, number>();
  readonly #bySequence = new Map<number | undefined, JetStreamMessage>();
  readonly #alarm = new Alarm(() => this.#renew(), true);
  #ticking = false;

  constructor(contact: Contact) {
    this.#contact = contact;
  }

  get size(): number {
    return this.#held.size;
  }

  /** Whether an earlier delivery of it is held. The server takes a verdict on that for this one too. */
  covers(message: JetStreamMessage): boolean {
    const { streamSequence, timestampNanos } = placeOf(message);
    const held = streamSequence === undefined ? undefined : this.#bySequence.get(streamSequence);
    return held !== undefined && !hasVerdict(held) && placeOf(held).timestampNanos === timestampNanos;
  }

  add(message: JetStreamMessage): void {
    this.#bySequence.set(placeOf(message).streamSequence, message);
    this.#held.set(message, now());
    if (!this.#ticking) this.#tick();
  }

  /** It leaves the timer alone, or a busy source would start one for each message. */
  remove(message: JetStreamMessage): void {
    this.#held.delete(message);
    const { streamSequence } = placeOf(message);
    if (this.#bySequence.get(streamSequence) === message) this.#bySequence.delete(streamSequence);
  }

  clear(): void {
    this.#held.clear();
    this.#bySequence.clear();
    this.#alarm.set(Infinity);
  }

  #round(): number {
    return (this.#contact.terms as Terms).deadline / ROUNDS_PER_DEADLINE;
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
      this.#contact.judge(error);
    }
    // A renewal gets no answer, so a worker that is full would not otherwise hear of a loss or a new deadline.
    if (renewed) void this.#contact.check();
  }
}
