// The state behind a Channel, shared with select and Broadcast. Invariants:
// - Receivers wait only while there is nothing to take, and senders only while there is no room.
//   (Both wait at once only as the two cases of one select.)
// - An item is in exactly one place: with a blocked sender, in the buffer, or given to a receiver or onDrop.
// - Items leave in the order in which their sends began.
// - `onDrop` runs last in any operation, so it may call back in.
import { checkCallback, checkChoice, checkCount, labelOf, nameIn, plural } from '../core/arguments.js';
import { Completion } from '../core/wait/completion.js';
import { ChannelClosedError } from '../core/errors.js';
import type { ErrorHandler, Failure } from '../core/failure.js';
import { notify } from '../core/run/error-sink.js';
import { ENDED } from '../core/iteration.js';
import type { MaxWaitingOptions, NameOptions } from '../core/options.js';
import { Ring } from '../core/collections/ring.js';
import { callName, type Resource } from '../core/wait/resource.js';
import { isPromise } from '../core/thenable.js';
import { WaitLimit } from '../core/wait/wait-limit.js';
import { WaitQueue } from '../core/wait/wait-queue.js';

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

/** A Broadcast, as one of its subscribers sees it. A blocked publish stands where a blocked sender would. */
export interface Feeder<T> {
  /** The subscriber may have room now, or has left. */
  roomMade(): void;
  /** Whether a publish waits for this subscriber alone. */
  canFeed(): boolean;
  /** Completes that publish, and gives its item. */
  feed(): T;
}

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

export class ChannelState<T> implements Resource {
  readonly label: string;
  readonly capacity: number;
  readonly buffer = new Ring<T>();
  readonly senders = new WaitQueue<T>();
  /** A Broadcast gives each new subscriber one that it watches. */
  receivers = new WaitQueue<Form>();
  readonly completion = new Completion();
  closed = false;
  /** What receivers get in place of the end. */
  failure: Failure | undefined;
  dropped = 0;
  feeder: Feeder<T> | undefined;
  /** Those that wait for the close, though items may be left. */
  closers: WaitQueue | undefined;

  readonly #waitLimit: WaitLimit;
  readonly #overflow: 'wait' | 'drop-oldest' | 'drop-newest';
  readonly #onDrop: ((item: T) => void) | undefined;
  readonly #onError: ErrorHandler | undefined;
  #cancellation: Failure | undefined;

  constructor(options: ChannelOptions<T> | undefined) {
    this.label = labelOf(nameIn(options), 'Channel');
    const { capacity = 0, overflow, onDrop, onError } = options ?? {};
    this.capacity = checkCount('capacity', capacity, 0);
    this.#waitLimit = new WaitLimit(options);
    this.#overflow = checkChoice('overflow', overflow, ['wait', 'drop-oldest', 'drop-newest']);
    this.#onDrop = checkCallback('onDrop', onDrop);
    this.#onError = checkCallback('onError', onError);
  }

  /** How many sends `maxWaiting` has refused, for `stats()`. */
  get refused(): number {
    return this.#waitLimit.refused;
  }

  get canPut(): boolean {
    return this.buffer.size < this.capacity || this.receivers.size > 0 || this.#overflow !== 'wait';
  }

  get canTake(): boolean {
    return this.buffer.size > 0 || this.senders.size > 0 || this.feeder?.canFeed() === true;
  }

  /** Never waits: without `canPut` it exceeds the capacity. */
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

  /** Needs `canTake`. */
  take(): T {
    const { buffer } = this;
    const sender = this.senders.first;
    let item: T;
    if (buffer.size > 0) {
      item = buffer.shift();
      if (sender !== undefined) buffer.push(sender.payload);
    } else {
      item = sender === undefined ? (this.feeder as Feeder<T>).feed() : sender.payload;
    }
    sender?.grant();
    if (this.closed) this.#endIfEmpty();
    this.feeder?.roomMade();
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
    if (reason !== undefined) this.#cancellation ??= { error: reason };
    const items = this.buffer.drain();
    this.close(reason);
    this.senders.failAll((sender) => this.sendError(sender.operation));
    this.#endIfEmpty();
    this.feeder?.roomMade();
    for (const item of items) this.drop(item);
  }

  drop(item: T): void {
    this.dropped++;
    if (this.#onDrop !== undefined) notify(this.#onDrop, item, this.#onError);
  }

  /** For a send that would have to wait. If too many senders wait already, this counts the refusal and returns its error. */
  refuseIfAtLimit(): Error | undefined {
    return this.#waitLimit.refusal(this, 'send', this.senders.size);
  }

  sendError(operation: string): ChannelClosedError {
    return closedError(this, operation, this.#cancellation ?? this.failure);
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

  withdrawn(): void {
    // If receivers are left, the close is ending them now. Joining in would recurse once for each select among them.
    if (this.closed && this.receivers.size === 0) this.#endIfEmpty();
  }

  #endIfEmpty(): void {
    // A receiver that waits here has nothing coming: any blocked sender belongs to its own select.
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
