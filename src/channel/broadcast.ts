// Delivers each published item to every subscriber. A subscriber is an ordinary Channel, which the Broadcast fills.
//
// Invariant: an item goes to all the subscribers in one step, and only when all of them have room. So a `publish` that is
// cancelled while it waits has reached no subscriber.
import { labelOf, nameIn, plural } from '../core/arguments.js';
import type { Failure } from '../core/failure.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../core/options.js';
import { done, rejected } from '../core/schedule/time-slice.js';
import { tag } from '../core/tag.js';
import type { Resource } from '../core/wait/resource.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import type { Waiter } from '../core/wait/waiter.js';
import { type ChannelOptions, checkItem, closedError, type ChannelState } from './channel-state.js';
import { Channel, channelStateOf } from './channel.js';
import type { Receiver } from './ends.js';
import { Subscribers } from './subscribers.js';

/** A snapshot of a {@link Broadcast}, as returned by {@link Broadcast.stats}. */
export interface BroadcastStats {
  /** The number of current subscribers. It is 0 once the broadcast is closed. */
  subscribers: number;
  /** Whether `close` has been called. */
  closed: boolean;
  /** The number of `publish` calls that are waiting for a subscriber to have room. */
  waiting: number;
}

/**
 * Sends each item to every subscriber.
 *
 * Each subscriber has its own buffer and its own `overflow` policy. An item is delivered to all subscribers
 * in one step. So if a subscriber with the default policy, `'wait'`, stops reading, it holds up the publisher
 * and all the other subscribers. Give a drop policy to any subscriber that can afford to miss items.
 *
 * @example
 * ```ts
 * import { Broadcast } from 'millrace';
 *
 * const prices = new Broadcast<number>();
 * using audit = prices.subscribe({ capacity: 100 });
 * using screen = prices.subscribe({ capacity: 1, overflow: 'drop-oldest' });
 *
 * for (const price of [10, 11, 12]) await prices.publish(price);
 * console.log(await audit.receiveMany(100)); // → [ 10, 11, 12 ]
 * console.log(await screen.receive()); // → 12
 * ```
 */
export class Broadcast<T> {
  readonly #resource: Resource;
  readonly #subscribers = new Subscribers();
  readonly #publishers = new WaitQueue<T>();
  #isClosed = false;
  #failure: Failure | undefined;
  /**
   * True while an item is being handed to the subscribers. A subscriber's `onDrop` may publish or close at that moment,
   * when only some subscribers have the item. Such a call has to wait, or the subscribers would see different orders.
   */
  #isDelivering = false;

  /** Creates a broadcast with no subscribers. */
  constructor(options?: NameOptions) {
    warnOfMistakes('new Broadcast', options, 'name');
    this.#resource = { label: labelOf(nameIn(options), 'Broadcast'), describe: () => this.#describe() };
  }

  static {
    tag(this, 'Broadcast');
  }

  /**
   * Sends an item to every current subscriber.
   *
   * It waits while any subscriber whose `overflow` policy is `'wait'` has no room. It resolves once every
   * subscriber has accepted the item, or has dropped it under its policy. If there are no subscribers, the
   * item is discarded.
   *
   * Cancel safety: if the call rejects, the item reached no subscriber.
   *
   * @throws A {@link ChannelClosedError} if the broadcast is closed.
   * @throws A `TypeError` if the item is a promise.
   */
  publish(item: T, options?: WaitOptions): Promise<void> {
    warnIfDiagnosing('Broadcast.publish', options, 'signal timeout');
    const resource = this.#resource;
    try {
      checkItem(item);
      checkMayStart(options);
      if (this.#isClosed) throw closedError(resource, 'publish', this.#failure);
    } catch (error) {
      return rejected(resource, 'publish', error);
    }
    if (this.#isDelivering || this.#publishers.size > 0 || !this.#allHaveRoom()) {
      return this.#publishers.park(resource, 'publish', item, options);
    }
    const result = done(resource, 'publish');
    this.#deliver(item);
    this.#servePublishers();
    return result;
  }

  /**
   * Adds a subscriber, and returns the {@link Receiver} from which it reads.
   *
   * The subscriber gets the items that are delivered after this call. As on a {@link Channel}, the default
   * capacity is 0, so each `publish` waits until the subscriber is receiving. If the broadcast is already
   * closed, so is the receiver.
   *
   * To unsubscribe, call the receiver's `cancel`, or hold the receiver with `using`. A `break` out of a
   * `for await` loop does not unsubscribe, and a forgotten subscriber can block every later `publish`.
   *
   * @throws A `TypeError` if `maxWaiting` is given. A `publish` waits on the broadcast and not on one subscriber,
   * so a subscriber has no waiting sends to limit.
   *
   * @example
   * ```ts
   * import { Broadcast } from 'millrace';
   *
   * const news = new Broadcast<string>();
   * const reader = news.subscribe({ capacity: 10 });
   * console.log(news.stats().subscribers); // → 1
   * reader.cancel();
   * console.log(news.stats().subscribers); // → 0
   * ```
   */
  subscribe(options?: Omit<ChannelOptions<T>, 'maxWaiting'>): Receiver<T> {
    warnOfMistakes('Broadcast.subscribe', options, 'capacity overflow onDrop onError name');
    if ((options as ChannelOptions<T> | undefined)?.maxWaiting !== undefined) {
      throw new TypeError('maxWaiting cannot be given to subscribe, because a subscriber has no senders');
    }
    const channel = new Channel(options);
    const state = channelStateOf(channel) as ChannelState<unknown>;
    state.broadcast = {
      subscriberChanged: () => {
        if (state.closed) this.#subscribers.delete(state);
        this.#servePublishers();
      },
      canTake: () =>
        this.#publishers.size > 0 && !this.#isDelivering && !state.closed && this.#allHaveRoom(state),
      take: () => this.#publishNext(state),
    };
    this.#subscribers.add(state);
    this.#servePublishers();
    return channel;
  }

  /**
   * Closes the broadcast and all its subscribers, so that later calls of `publish` reject.
   *
   * Each subscriber still receives its buffered items. Then its iteration ends, or throws `error` if you pass
   * one. A `publish` that is waiting resolves at once, and its item is added to the buffers that were full,
   * beyond their capacity.
   *
   * @returns `true` if this call closed the broadcast, or `false` if it was already closed.
   *
   * @example
   * ```ts
   * import { Broadcast } from 'millrace';
   *
   * const news = new Broadcast<string>();
   * using reader = news.subscribe({ capacity: 10 });
   * await news.publish('last edition');
   * news.close();
   * for await (const item of reader) console.log(item); // → last edition
   * ```
   */
  close(error?: unknown): boolean {
    if (this.#isClosed) return false;
    this.#isClosed = true;
    if (error !== undefined) this.#failure = { error };
    this.#servePublishers();
    return true;
  }

  /** Returns a snapshot of the subscribers and the waiting publishers. */
  stats(): BroadcastStats {
    return { subscribers: this.#subscribers.size, closed: this.#isClosed, waiting: this.#publishers.size };
  }

  /** Completes the blocked publishes that can go ahead. After `close`, they all can, and then the subscribers close. */
  #servePublishers(): void {
    if (this.#isDelivering) return;
    while (this.#publishers.size > 0 && (this.#isClosed || this.#allHaveRoom())) this.#publishNext();
    if (this.#isClosed) this.#subscribers.close(this.#failure?.error);
  }

  /** Completes the oldest blocked `publish`, and returns its item. `except` is a subscriber that takes the item itself. */
  #publishNext(except?: ChannelState<unknown>): T {
    const publisher = this.#publishers.first as Waiter<T>;
    publisher.grant();
    this.#deliver(publisher.payload, except);
    return publisher.payload;
  }

  #allHaveRoom(except?: ChannelState<unknown>): boolean {
    return this.#subscribers.findFull(except) === undefined;
  }

  #deliver(item: T, except?: ChannelState<unknown>): void {
    this.#isDelivering = true;
    this.#subscribers.put(item, except);
    this.#isDelivering = false;
  }

  #describe(): string {
    // The message names up to three full subscribers. We look for a fourth only to learn whether there are others.
    const labels = [0, 1, 2, 3].flatMap((skip) => this.#subscribers.findFull(undefined, skip)?.label ?? []);
    const named = labels.slice(0, 3).join(', ') + (labels.length > 3 ? ' and others' : '');
    return `no room in ${named}; ${plural(this.#publishers.size, 'publisher')} waiting`;
  }
}
