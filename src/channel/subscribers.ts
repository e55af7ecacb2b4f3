// The subscribers of a Broadcast. Invariant: each one that has no room is among the suspects, so a look for room passes
// each subscriber at most once for every item or receive, however many there are.
import { List } from '../core/collections/list.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { ChannelState, Form } from './channel-state.js';

/** A subscriber's blocked receivers. Each of them is room, which goes when it leaves, for whatever reason. */
class Subscriber extends WaitQueue<Form> {
  previous: Subscriber | undefined;
  next: Subscriber | undefined;
  readonly state: ChannelState<unknown>;
  readonly #suspects: List<Subscriber>;
  #suspected = false;

  constructor(state: ChannelState<unknown>, suspects: List<Subscriber>) {
    super();
    this.state = state;
    this.#suspects = suspects;
  }

  override remove(receiver: Waiter<Form>): void {
    super.remove(receiver);
    this.review();
  }

  /** Puts it among the suspects or takes it out, and gives whether it has no room. */
  review(): boolean {
    const full = !this.state.closed && !this.state.canPut;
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

  add(state: ChannelState<unknown>): void {
    const subscriber = (state.receivers = new Subscriber(state, this.#suspects));
    this.#all.add(subscriber);
    subscriber.review();
  }

  /** `conduit` must be closed. */
  delete(state: ChannelState<unknown>): void {
    const subscriber = state.receivers as Subscriber;
    this.#all.delete(subscriber);
    subscriber.review();
  }

  /** A subscriber that has no room, after passing over `except` and the first `skip` others. */
  full(except?: ChannelState<unknown>, skip = 0): ChannelState<unknown> | undefined {
    for (let suspect = this.#suspects.first, next; suspect !== undefined; suspect = next) {
      next = suspect.next;
      if (suspect.review() && suspect.state !== except && skip-- === 0) return suspect.state;
    }
    return undefined;
  }

  put(item: unknown, except?: ChannelState<unknown>): void {
    // A copy, so that one who subscribes meanwhile does not get it.
    for (const subscriber of Array.from(this.#all)) {
      if (subscriber.state !== except && !subscriber.state.closed) subscriber.state.put(item);
      subscriber.review();
    }
  }

  close(error: unknown): void {
    for (const { state } of this.#all) {
      state.close(error);
      this.delete(state);
    }
  }
}
