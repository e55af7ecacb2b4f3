// The subscribers of a Broadcast.
//
// After every receive, the Broadcast asks whether all its subscribers have room. Looking at each subscriber every time
// would make one item cost the square of their number. So we keep a list of the subscribers that may be full, and look
// only at those. A subscriber that turns out to have room leaves the list.
//
// Invariant: every subscriber that has no room is in that list.
import { List } from '../core/collections/list.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import type { Waiter } from '../core/wait/waiter.js';
import type { ChannelState, Form } from './channel-state.js';

/**
 * A subscriber's entry in the list, which is also its queue of blocked receivers. A blocked receiver counts as room, so
 * a subscriber can become full just because a receiver gives up. Being the queue lets this class see that happen.
 */
class Subscriber extends WaitQueue<Form> {
  previous: Subscriber | undefined;
  next: Subscriber | undefined;
  readonly state: ChannelState<unknown>;
  readonly #maybeFull: List<Subscriber>;
  #isListed = false;

  constructor(state: ChannelState<unknown>, maybeFull: List<Subscriber>) {
    super();
    this.state = state;
    this.#maybeFull = maybeFull;
  }

  override remove(receiver: Waiter<Form>): void {
    super.remove(receiver);
    this.updateListing();
  }

  /** Lists this subscriber if it is full, and takes it off the list otherwise. Returns whether it is full. */
  updateListing(): boolean {
    const isFull = !this.state.closed && !this.state.canPut;
    if (isFull && !this.#isListed) this.#maybeFull.push(this);
    else if (!isFull && this.#isListed) this.#maybeFull.remove(this);
    this.#isListed = isFull;
    return isFull;
  }
}

export class Subscribers {
  readonly #all = new Set<Subscriber>();
  readonly #maybeFull = new List<Subscriber>();

  get size(): number {
    return this.#all.size;
  }

  /** Adds a new channel. This replaces the channel's queue of receivers, so that queue must be empty. */
  add(state: ChannelState<unknown>): void {
    const subscriber = new Subscriber(state, this.#maybeFull);
    state.receivers = subscriber;
    this.#all.add(subscriber);
    subscriber.updateListing();
  }

  /** Removes a channel. The channel must be closed, because that is what takes it off the list. */
  delete(state: ChannelState<unknown>): void {
    const subscriber = state.receivers as Subscriber;
    this.#all.delete(subscriber);
    subscriber.updateListing();
  }

  /** Finds a subscriber that has no room. It ignores `except`, and passes over the first `skip` other full subscribers. */
  findFull(except?: ChannelState<unknown>, skip = 0): ChannelState<unknown> | undefined {
    let passed = 0;
    let subscriber = this.#maybeFull.first;
    while (subscriber !== undefined) {
      // A subscriber that leaves the list loses its link, so we read the link first.
      const { next } = subscriber;
      if (subscriber.updateListing() && subscriber.state !== except) {
        if (passed === skip) return subscriber.state;
        passed++;
      }
      subscriber = next;
    }
    return undefined;
  }

  /** Gives `item` to every open subscriber but `except`. */
  put(item: unknown, except?: ChannelState<unknown>): void {
    // An `onDrop` may subscribe during this loop. We go through a copy, so that the new subscriber does not get the item.
    for (const subscriber of Array.from(this.#all)) {
      if (subscriber.state !== except && !subscriber.state.closed) subscriber.state.put(item);
      subscriber.updateListing();
    }
  }

  close(error: unknown): void {
    for (const { state } of this.#all) {
      state.close(error);
      this.delete(state);
    }
  }
}
