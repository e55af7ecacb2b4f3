// The subscribers of a Broadcast. Invariant: each one that has no room is among the suspects, so a look for room passes
// each subscriber at most once for every item or receive, however many there are.
import { List } from '../core/collections/list.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { Conduit, Form } from './channel-state.js';

/** A subscriber's blocked receivers. Each of them is room, which goes when it leaves, for whatever reason. */
class Subscriber extends WaitQueue<Form> {
  previous: Subscriber | undefined;
  next: Subscriber | undefined;
  readonly conduit: Conduit<unknown>;
  readonly #suspects: List<Subscriber>;
  #suspected = false;

  constructor(conduit: Conduit<unknown>, suspects: List<Subscriber>) {
    super();
    this.conduit = conduit;
    this.#suspects = suspects;
  }

  override remove(receiver: Waiter<Form>): void {
    super.remove(receiver);
    this.review();
  }

  /** Puts it among the suspects or takes it out, and gives whether it has no room. */
  review(): boolean {
    const full = !this.conduit.closed && !this.conduit.canPut;
    if (full && !this.#suspected) this.#suspects.push(this);
    else if (!full && this.#suspected) this.#suspects.remove(this);
    return (this.#suspected = full);
  }
}

export class Subscribers {
  readonly #all = new Set<Subscriber>();
  readonly #suspects = new List<Subscriber>();

  get size(): number {
    return this.#all.size;
  }

  add(conduit: Conduit<unknown>): void {
    const subscriber = (conduit.receivers = new Subscriber(conduit, this.#suspects));
    this.#all.add(subscriber);
    subscriber.review();
  }

  /** `conduit` must be closed. */
  delete(conduit: Conduit<unknown>): void {
    const subscriber = conduit.receivers as Subscriber;
    this.#all.delete(subscriber);
    subscriber.review();
  }

  /** A subscriber that has no room, after passing over `except` and the first `skip` others. */
  full(except?: Conduit<unknown>, skip = 0): Conduit<unknown> | undefined {
    for (let suspect = this.#suspects.first, next; suspect !== undefined; suspect = next) {
      next = suspect.next;
      if (suspect.review() && suspect.conduit !== except && skip-- === 0) return suspect.conduit;
    }
    return undefined;
  }

  put(item: unknown, except?: Conduit<unknown>): void {
    // A copy, so that one who subscribes meanwhile does not get it.
    for (const subscriber of Array.from(this.#all)) {
      if (subscriber.conduit !== except && !subscriber.conduit.closed) subscriber.conduit.put(item);
      subscriber.review();
    }
  }

  close(error: unknown): void {
    for (const { conduit } of this.#all) {
      conduit.close(error);
      this.delete(conduit);
    }
  }
}
