// The state behind a Channel. `select`, Broadcast and pipelines work on this state directly.
//
// Invariants:
// - Receivers wait only while there is nothing to take, and senders wait only while there is no room. So a sender and a
//   receiver can both be waiting only if they are two cases of the same `select`, which cannot send to itself.
// - An item is in exactly one place: with a blocked sender, in the buffer, or handed to a receiver or to `onDrop`.
// - Items leave in the order in which their sends began.
// - `onDrop` is the last thing that an operation calls. The state is consistent by then, so `onDrop` may use the channel.
import { checkCallback, checkChoice, checkCount, labelOf, nameIn, plural } from '../core/arguments.js';
import { Ring } from '../core/collections/ring.js';
import { ChannelClosedError } from '../core/errors.js';
import type { ErrorHandler, Failure } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import type { MaxWaitingOptions, NameOptions } from '../core/options.js';
import { notify } from '../core/run/error-sink.js';
import { isPromise } from '../core/thenable.js';
import { Completion } from '../core/wait/completion.js';
import { callName, type Resource } from '../core/wait/resource.js';
import { WaitLimit } from '../core/wait/wait-limit.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import { BoundedBuffer } from './bounded-buffer.js';

/**
 * The options of a {@link Channel}. A subscriber of a {@link Broadcast} takes all of them except `maxWaiting`.
 *
 * @example
 * ```ts
 * import { Channel } from 'millrace';
 *
 * const readings = new Channel<number>({
 *   capacity: 2,
 *   overflow: 'drop-oldest',
 *   onDrop: (reading) => console.log('dropped', reading),
 * });
 * for (const reading of [1, 2, 3]) await readings.send(reading); // → dropped 1
 * console.log(await readings.receiveMany(10)); // → [ 2, 3 ]
 * ```
 */
export interface ChannelOptions<T> extends NameOptions, MaxWaitingOptions {
  /**
   * How many items the buffer holds. With 0, each send waits for a receive. With `Infinity`, a send never
   * waits.
   *
   * It does not limit how many sends may be waiting, and each waiting send holds its item in memory. So a
   * producer should await each `send` before it starts the next, or else you should set `maxWaiting`.
   *
   * @defaultValue 0
   */
  capacity?: number | undefined;
  /**
   * The most sends that may wait for room. Once this many are waiting, another send that would have to wait is
   * rejected at once with an {@link OverflowError}, and is counted in `stats().refused`. With 0, no send ever
   * waits.
   *
   * Each send case of a waiting {@link select} counts as a waiting send. Receives are never counted or
   * refused. Under a drop policy no send waits, so the limit is never reached.
   *
   * @defaultValue `Infinity`
   */
  maxWaiting?: number | undefined;
  /**
   * What a send does when the buffer is full.
   *
   * - `'wait'` waits until there is room.
   * - `'drop-oldest'` discards the oldest buffered item to make room.
   * - `'drop-newest'` discards the item that is being sent.
   *
   * With a capacity of 0, both drop policies discard the item that is being sent, unless a consumer is
   * already waiting for it.
   *
   * @defaultValue `'wait'`
   */
  overflow?: 'wait' | 'drop-oldest' | 'drop-newest' | undefined;
  /**
   * Called with each item that the `overflow` policy discards, and with each buffered item that `cancel`
   * discards. Use it to log the loss or to release what the item holds.
   */
  onDrop?: ((item: T) => void) | undefined;
  /**
   * Called with any error that `onDrop` throws. Without `onError`, that error becomes an unhandled rejection.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** The form in which a blocked receiver wants its item: bare, in an array, or as an iterator result. */
export const ITEM = 0;
export const ARRAY = 1;
export const RESULT = 2;
export type Form = typeof ITEM | typeof ARRAY | typeof RESULT;

/**
 * A Broadcast, as one of its subscribers sees it. A subscriber is a channel that has no senders of its own. Where an
 * ordinary channel would take an item from a blocked sender, a subscriber takes it from a blocked `publish`.
 */
export interface BroadcastLink<T> {
  /** Tells the Broadcast that this subscriber may have room now, or may have closed. */
  subscriberChanged(): void;
  /** Whether a `publish` is blocked, and every other subscriber has room for its item. */
  canTake(): boolean;
  /** Completes that `publish`: the other subscribers get the item, and this call returns it. */
  take(): T;
}

/** `receive` resolves with the item, so an item that was a promise would be unwrapped on its way out. */
export function checkItem(item: unknown): void {
  if (isPromise(item)) {
    throw new TypeError('item must not be a promise: await or wrap it');
  }
}

export function closedError(
  resource: Resource,
  operation: string,
  cause: Failure | undefined,
): ChannelClosedError {
  return new ChannelClosedError(
    `${callName(resource, operation)} failed because it is closed`,
    cause && { cause: cause.error },
  );
}

export class ChannelState<T> extends BoundedBuffer<T, Ring<T>> implements Resource {
  readonly label: string;
  /** A Broadcast replaces this queue in each new subscriber, so that it learns when a receiver leaves. */
  receivers = new WaitQueue<Form>();
  readonly completion = new Completion();
  closed = false;
  /** The error that was given to `close` or `cancel`. After the last item, receivers are rejected with this error. */
  failure: Failure | undefined;
  dropped = 0;
  /** Set if this channel is a subscriber of a Broadcast. */
  broadcast: BroadcastLink<T> | undefined;
  /** Waiters that are granted as soon as the channel closes, even if items are left. A pipeline's `into` waits here. */
  closers: WaitQueue | undefined;

  readonly #overflow: 'wait' | 'drop-oldest' | 'drop-newest';
  readonly #onDrop: ((item: T) => void) | undefined;
  readonly #onError: ErrorHandler | undefined;
  /** The reason given to `cancel`. It differs from `failure` if the channel had been closed before. */
  #cancelReason: Failure | undefined;

  constructor(options: ChannelOptions<T> | undefined) {
    const label = labelOf(nameIn(options), 'Channel');
    const { capacity = 0, overflow, onDrop, onError } = options ?? {};
    super(new Ring(), checkCount('capacity', capacity, 0), new WaitLimit(options));
    this.label = label;
    this.#overflow = checkChoice('overflow', overflow, ['wait', 'drop-oldest', 'drop-newest']);
    this.#onDrop = checkCallback('onDrop', onDrop);
    this.#onError = checkCallback('onError', onError);
  }

  /** How many sends `maxWaiting` has refused, for `stats()`. */
  get refused(): number {
    return this.waitLimit.refused;
  }

  /** Whether a send can finish without waiting. Under a drop policy, it always can. */
  get canPut(): boolean {
    return this.buffer.size < this.capacity || this.receivers.size > 0 || this.#overflow !== 'wait';
  }

  /** Whether a receive can get an item without waiting. */
  get canTake(): boolean {
    return this.buffer.size > 0 || this.senders.size > 0 || this.broadcast?.canTake() === true;
  }

  /**
   * Hands the item to a blocked receiver, buffers it, or applies the drop policy. This never waits: if `canPut` is false,
   * the buffer grows beyond its capacity. A Broadcast relies on that to deliver its last items when it closes.
   */
  put(item: T): void {
    const receiver = this.receivers.first;
    if (receiver !== undefined) {
      const form = receiver.payload;
      receiver.grant(form === RESULT ? { value: item, done: false } : form === ITEM ? item : [item]);
    } else if (this.buffer.size < this.capacity || this.#overflow === 'wait') {
      this.buffer.push(item);
    } else if (this.#overflow === 'drop-newest') {
      this.drop(item);
    } else {
      this.buffer.push(item);
      this.drop(this.buffer.shift());
    }
  }

  /** Removes the next item, and lets the first blocked sender use the room. Call this only if `canTake` is true. */
  take(): T {
    const { broadcast } = this;
    const item = broadcast === undefined || this.hasItem ? this.shift() : broadcast.take();
    if (this.closed) this.#endIfEmpty();
    this.broadcast?.subscriberChanged();
    return item;
  }

  close(error: unknown): boolean {
    if (this.closed) return false;
    this.closed = true;
    if (error !== undefined) this.failure = { error };
    this.closers?.grantAll();
    this.#endIfEmpty();
    return true;
  }

  cancel(reason: unknown): void {
    if (reason !== undefined) this.#cancelReason ??= { error: reason };
    const items = this.buffer.drain();
    this.close(reason);
    this.senders.failAll((sender) => this.sendError(sender.operation));
    this.#endIfEmpty();
    this.broadcast?.subscriberChanged();
    for (const item of items) this.drop(item);
  }

  drop(item: T): void {
    this.dropped++;
    if (this.#onDrop !== undefined) notify(this.#onDrop, item, this.#onError);
  }

  /** For a send that would have to wait. If too many senders wait already, this counts the refusal and returns its error. */
  refuseIfAtLimit(): Error | undefined {
    return this.waitLimit.refusal(this, 'send', this.senders.size);
  }

  /** What a send rejects with once the channel is closed. */
  sendError(operation: string): ChannelClosedError {
    return closedError(this, operation, this.#cancelReason ?? this.failure);
  }

  /** What a receive rejects with once the channel is closed and empty. */
  receiveError(operation: string): unknown {
    if (this.failure !== undefined) return this.failure.error;
    return new ChannelClosedError(`${callName(this, operation)} failed because it is closed and empty`);
  }

  describe(): string {
    const waiting =
      this.senders.size > 0 ? plural(this.senders.size, 'sender') : plural(this.receivers.size, 'receiver');
    return `${this.capacity === 0 ? 'unbuffered' : `${this.buffer.size}/${this.capacity} full`}, ${waiting} waiting`;
  }

  /** A closed channel becomes empty when its last blocked sender gives up. */
  withdrawn(): void {
    // If a closed channel still has receivers, `#endIfEmpty` is rejecting them further up the stack. Each `select` among
    // them calls this method as it ends. Calling `#endIfEmpty` again would nest once for each, and overflow the stack.
    if (this.closed && this.receivers.size === 0) this.#endIfEmpty();
  }

  /** For a closed channel: ends the blocked receivers, and settles `completion` if no item is left. */
  #endIfEmpty(): void {
    // A receiver is blocked only if there is no item that it can take, and none can arrive after the close. A sender may
    // be blocked too, but only as a case of the receiver's own `select`.
    while (this.receivers.first !== undefined) {
      const receiver = this.receivers.first;
      if (receiver.payload === RESULT && this.failure === undefined) {
        receiver.grant(ENDED);
      } else {
        receiver.fail(this.receiveError(receiver.operation));
      }
    }
    if (!this.canTake) this.completion.settle(this.failure);
  }
}
