import { Alarm } from '../core/alarm.js';
import { now } from '../core/now.js';
import type { JetStreamMessage } from './client.js';
import type { Contact } from './contact.js';
import type { Terms } from './terms.js';

/** A message waits at most two rounds for a renewal, which leaves half of its deadline for delays. */
const ROUNDS_PER_DEADLINE = 4;

/** The messages that have had no verdict. One timer keeps the server from delivering them again. */
export class Leases {
  readonly #contact: Contact;
  /** When each arrived. */
  readonly #held = new Map<JetStreamMessage, number>();
  readonly #alarm = new Alarm(() => this.#renew(), true);
  #ticking = false;

  constructor(contact: Contact) {
    this.#contact = contact;
  }

  get size(): number {
    return this.#held.size;
  }

  add(message: JetStreamMessage): void {
    this.#held.set(message, now());
    if (!this.#ticking) this.#tick();
  }

  /** It leaves the timer alone, or a busy source would start one for each message. */
  remove(message: JetStreamMessage): void {
    this.#held.delete(message);
  }

  clear(): void {
    this.#held.clear();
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
