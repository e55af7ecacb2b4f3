// An item goes to all subscribers in one step, and only when all have room. That is what lets a publish be
// cancelled without having reached any.
import { labelOf, nameIn, plural } from '../core/arguments.js';
import { done, rejected } from '../core/breath.js';
import type { Failure } from '../core/failure.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { tag } from '../core/tag.js';
import { WaitQueue } from '../core/wait-queue.js';
import type { Waiter } from '../core/waiter.js';
import { Channel, conduitOf } from './channel.js';
import { type ChannelOptions, checkItem, closedError, type Conduit } from './conduit.js';
import type { Receiver } from './ends.js';
import { Subscribers } from './subscribers.js';

/** A snapshot of a broadcast. */
export interface BroadcastStats {
  /** Subscribers that have not cancelled. */
  subscribers: number;
  /** Whether `close` was called. */
  closed: boolean;
  /** Blocked publishes. */
  waiting: number;
}

/** Sends each item to every current subscriber. Each has its own buffer and overflow policy. */
export class Broadcast<T> {
  readonly #owner: Owner;
  readonly #subscribers = new Subscribers();
  readonly #publishers = new WaitQueue<T>();
  #closed = false;
  #failure: Failure | undefined;
  /** A subscriber's `onDrop` may call back in while an item is half delivered. */
  #delivering = false;

  constructor(options?: NameOptions) {
    this.#owner = { label: labelOf(nameIn(options), 'Broadcast'), describe: () => this.#describe() };
  }

  static {
    tag(this, 'Broadcast');
  }

  /**
   * Resolves once every subscriber has the item, or has dropped it by its policy. It waits while a subscriber
   * whose policy is `'wait'` has no room. With no subscribers the item goes nowhere.
   *
   * Cancel safety: if it rejects, the item reached no subscriber.
   */
  publish(item: T, options?: WaitOptions): Promise<void> {
    const owner = this.#owner;
    try {
      checkItem(item);
      checkMayStart(options);
      if (this.#closed) throw closedError(owner, 'publish', this.#failure);
    } catch (error) {
      return rejected(owner, 'publish', error);
    }
    if (this.#delivering || this.#publishers.size > 0 || !this.#allHaveRoom()) {
      return this.#publishers.park(owner, 'publish', item, options);
    }
    const result = done(owner, 'publish');
    this.#deliver(item);
    this.#serve();
    return result;
  }

  /**
   * Gives a receiver of the items delivered from now on, which leaves by `cancel`.
   * As on a Channel the default capacity is 0, so each publish waits for it to be receiving.
   */
  subscribe(options?: ChannelOptions<T>): Receiver<T> {
    const channel = new Channel(options);
    const conduit = conduitOf(channel) as Conduit<unknown>;
    conduit.feeder = {
      roomMade: () => {
        if (conduit.closed) this.#subscribers.delete(conduit);
        this.#serve();
      },
      canFeed: () =>
        this.#publishers.size > 0 && !this.#delivering && !conduit.closed && this.#allHaveRoom(conduit),
      feed: () => this.#completeFirst(conduit),
    };
    this.#subscribers.add(conduit);
    this.#serve();
    return channel;
  }

  /**
   * Refuses later publishes, and closes each subscriber as `Channel.close` does. Blocked publishes resolve at once:
   * their items go behind those in each buffer, beyond its capacity. True the first time.
   */
  close(error?: unknown): boolean {
    if (this.#closed) return false;
    this.#closed = true;
    if (error !== undefined) this.#failure = { error };
    this.#serve();
    return true;
  }

  /** A snapshot of the subscribers and the blocked callers. */
  stats(): BroadcastStats {
    return { subscribers: this.#subscribers.size, closed: this.#closed, waiting: this.#publishers.size };
  }

  #serve(): void {
    if (this.#delivering) return;
    while (this.#publishers.size > 0 && (this.#closed || this.#allHaveRoom())) this.#completeFirst();
    if (this.#closed) this.#subscribers.close(this.#failure?.error);
  }

  #completeFirst(except?: Conduit<unknown>): T {
    const publisher = this.#publishers.first as Waiter<T>;
    publisher.grant();
    this.#deliver(publisher.payload, except);
    return publisher.payload;
  }

  #allHaveRoom(except?: Conduit<unknown>): boolean {
    return this.#subscribers.full(except) === undefined;
  }

  #deliver(item: T, except?: Conduit<unknown>): void {
    this.#delivering = true;
    this.#subscribers.put(item, except);
    this.#delivering = false;
  }

  #describe(): string {
    const full = [0, 1, 2, 3].flatMap((skip) => this.#subscribers.full(undefined, skip)?.label ?? []);
    const named = full.slice(0, 3).join(', ') + (full.length > 3 ? ' and others' : '');
    return `no room in ${named}; ${plural(this.#publishers.size, 'publisher')} waiting`;
  }
}
