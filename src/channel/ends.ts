import type { SignalOptions, WaitOptions } from '../core/options.js';
import type { SendCase } from './send-case.js';

/** A snapshot of a channel. */
export interface ChannelStats {
  /** Items in the buffer. */
  size: number;
  /** The most items that the buffer holds. */
  capacity: number;
  /** Whether `close` or `cancel` was called. */
  closed: boolean;
  /** Blocked callers: `senders` plus `receivers`. */
  waiting: number;
  /** Blocked sends. */
  senders: number;
  /** Blocked receives. */
  receivers: number;
  /** Items dropped so far, by the overflow policy or by `cancel`. */
  dropped: number;
}

/** What both ends of a channel can see. */
export interface ChannelEnd {
  /** Items in the buffer. The items of blocked sends are not counted. */
  readonly size: number;
  /** The most items that the buffer holds. */
  readonly capacity: number;
  /** Whether `close` or `cancel` was called. Items may still be left to receive. */
  readonly closed: boolean;
  /** Settles once the channel is closed and empty, rejecting with the close error. It is safe to ignore. */
  readonly completion: Promise<void>;
  /** A snapshot of the buffer and the blocked callers. */
  stats(): ChannelStats;
}

/** The producer's end of a channel. */
export interface Sender<T> extends ChannelEnd {
  /**
   * Resolves once the item is buffered, received, or dropped by the overflow policy.
   * Rejects with `ChannelClosedError` after `close` or `cancel`. A promise is not a legal item.
   *
   * Cancel safety: if it rejects, the item was not sent.
   */
  send(item: T, options?: WaitOptions): Promise<void>;
  /** Sends without waiting. False when `send` would have to wait, or when the channel is closed. */
  trySend(item: T): boolean;
  /** Describes a send for `select`. It does nothing until that case wins. */
  onSend(item: T): SendCase;
  /**
   * Refuses later sends. Buffered items and sends that began earlier are still delivered.
   * After those, receivers see the end, or `error` unless it is `undefined`. True the first time.
   */
  close(error?: unknown): boolean;
}

/** The consumer's end of a channel. */
export interface Receiver<T> extends ChannelEnd, AsyncIterable<T>, Disposable {
  /**
   * Takes the next item. Once the channel is closed and empty, it rejects with the close error,
   * or else with `ChannelClosedError`.
   *
   * Cancel safety: if it rejects, no item was taken.
   */
  receive(options?: WaitOptions): Promise<T>;
  /** Takes the next item without waiting. `undefined` when there is none, closed or not. */
  tryReceive(): { value: T } | undefined;
  /**
   * Waits for one item, and takes up to `max` of those that are ready. It ends as `receive` does.
   *
   * Cancel safety: if it rejects, no item was taken.
   */
  receiveMany(max: number, options?: WaitOptions): Promise<T[]>;
  /**
   * Iterates until the channel is closed and empty. Several iterators share the items.
   *
   * Cancel safety: `break`, `return()` and an abort take no item and leave the channel open.
   */
  values(options?: SignalOptions): AsyncIterableIterator<T>;
  /** The same as `values()`. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T>;
  /**
   * Says that nothing more will be received. Buffered items go to `onDrop`, and blocked and later sends
   * reject with a `ChannelClosedError` whose `cause` is `reason`. It also works after `close`.
   */
  cancel(reason?: unknown): void;
}
