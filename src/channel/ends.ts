// The public types of a channel's two ends. The methods of `Channel` are documented here.
import type { SignalOptions, WaitOptions } from '../core/options.js';
import type { SendCase } from './send-case.js';

/** A snapshot of a {@link Channel}, as returned by its `stats` method. */
export interface ChannelStats {
  /** The number of items in the buffer. */
  size: number;
  /** How many items the buffer can hold. */
  capacity: number;
  /** Whether `close` or `cancel` has been called. */
  closed: boolean;
  /** The number of calls that are waiting, which is `senders` plus `receivers`. */
  waiting: number;
  /** The number of sends that are waiting for room. */
  senders: number;
  /** The number of receives that are waiting for an item. */
  receivers: number;
  /** The number of items that the `overflow` policy or `cancel` has discarded so far. */
  dropped: number;
  /** The number of sends, including those of a `select`, that `maxWaiting` has refused so far. */
  refused: number;
}

/** The members that a {@link Sender} and a {@link Receiver} have in common. */
export interface ChannelEnd {
  /** The number of items in the buffer. The items of sends that are still waiting are not counted. */
  readonly size: number;
  /** How many items the buffer can hold. */
  readonly capacity: number;
  /** Whether `close` or `cancel` has been called. A closed channel may still have items to receive. */
  readonly closed: boolean;
  /**
   * Resolves once the channel is closed and empty. The consumers may still be working on the last items.
   *
   * If the channel was ended by `close(error)` or `cancel(reason)`, it rejects with that value instead. You
   * can leave it unread, since it never causes an unhandled rejection.
   */
  readonly completion: Promise<void>;
  /** Returns a snapshot of the buffer and the waiting calls. */
  stats(): ChannelStats;
}

/** The methods of a {@link Channel} that a producer uses. */
export interface Sender<T> extends ChannelEnd {
  /**
   * Sends an item, and waits if the channel has no room for it.
   *
   * It resolves once the item is in the buffer, has been given to a consumer, or has been dropped by the
   * `overflow` policy.
   *
   * An item must not be a promise, because `receive` would unwrap it. Send `{ promise }` instead. Wrap any
   * other object that has a `then` method too: it is not refused, but it would also be unwrapped.
   *
   * Cancel safety: if the call rejects, the item was not sent.
   *
   * @throws A {@link ChannelClosedError} if the channel is already closed, or is cancelled during the wait.
   * @throws An {@link OverflowError} if the send would have to wait, and `maxWaiting` sends are already waiting.
   * @throws A `TypeError` if the item is a promise.
   *
   * @example
   * ```ts
   * import { Channel } from 'millrace';
   *
   * const jobs = new Channel<string>({ capacity: 1 });
   * await jobs.send('fits');
   * await jobs.send('full', { timeout: 10 }).catch((error) => console.log(error.name)); // → TimeoutError
   * console.log(jobs.size); // → 1
   * ```
   */
  send(item: T, options?: WaitOptions): Promise<void>;
  /**
   * Sends an item if that is possible without waiting.
   *
   * @returns `false` if the channel is closed or `send` would have to wait. Otherwise `true`, even if the
   * `overflow` policy dropped the item.
   * @throws A `TypeError` if the item is a promise.
   *
   * @example
   * ```ts
   * import { Channel } from 'millrace';
   *
   * const jobs = new Channel<string>({ capacity: 1 });
   * console.log(jobs.trySend('fits'), jobs.trySend('no room')); // → true false
   * ```
   */
  trySend(item: T): boolean;
  /**
   * Describes a send as a case for {@link select}. The item is sent only if `select` chooses that case.
   *
   * @throws A `TypeError` if the item is a promise.
   *
   * @example
   * ```ts
   * import { Channel, select } from 'millrace';
   *
   * const busy = new Channel<string>();
   * const free = new Channel<string>({ capacity: 1 });
   * const chosen = await select({ busy: busy.onSend('job'), free: free.onSend('job') });
   * console.log(chosen.key); // → free
   * ```
   */
  onSend(item: T): SendCase;
  /**
   * Tells the consumers that no more items are coming, and makes later sends reject.
   *
   * Nothing is lost: the consumers still receive the buffered items, and the items of sends that were already
   * waiting. Such a send keeps waiting until a consumer takes its item, there is room in the buffer, or the
   * channel is cancelled.
   *
   * After the last item, `for await` loops end and `receive` rejects with a {@link ChannelClosedError}. If
   * you pass an `error` other than `undefined`, both throw that error instead.
   *
   * @returns `true` if this call closed the channel, or `false` if it was already closed or cancelled.
   *
   * @example
   * ```ts
   * import { Channel } from 'millrace';
   *
   * const rows = new Channel<string>({ capacity: 10 });
   * await rows.send('first row');
   * rows.close(new Error('connection lost'));
   *
   * try {
   *   for await (const row of rows) console.log(row); // → first row
   * } catch (error) {
   *   console.log((error as Error).message); // → connection lost
   * }
   * ```
   */
  close(error?: unknown): boolean;
}

/** The methods of a {@link Channel} that a consumer uses. Disposing a receiver calls its `cancel` method. */
export interface Receiver<T> extends ChannelEnd, AsyncIterable<T>, Disposable {
  /**
   * Takes the next item, and waits if there is none yet.
   *
   * Cancel safety: if the call rejects, no item was taken.
   *
   * @throws A {@link ChannelClosedError} once the channel is closed and empty. If the channel was ended by
   * `close(error)` or `cancel(reason)`, the call rejects with that value instead.
   *
   * @example
   * ```ts
   * import { Channel } from 'millrace';
   *
   * const replies = new Channel<string>();
   * const reply = replies.receive();
   * await replies.send('pong');
   * console.log(await reply); // → pong
   * ```
   */
  receive(options?: WaitOptions): Promise<T>;
  /**
   * Takes the next item if one is ready, without waiting.
   *
   * @returns The item as `{ value }`, or `undefined` if no item is ready. Read `closed` to find out whether
   * more items can still arrive.
   *
   * @example
   * ```ts
   * import { Channel } from 'millrace';
   *
   * const jobs = new Channel<string>({ capacity: 1 });
   * jobs.trySend('resize');
   * console.log(jobs.tryReceive()); // → { value: 'resize' }
   * console.log(jobs.tryReceive()); // → undefined
   * ```
   */
  tryReceive(): { value: T } | undefined;
  /**
   * Takes up to `max` items that are ready, and waits only if there are none.
   *
   * The array always has at least one item. The call does not wait for a full batch.
   *
   * Cancel safety: if the call rejects, no item was taken.
   *
   * @throws The same errors as {@link Receiver.receive} once the channel is closed and empty.
   * @throws A `RangeError` if `max` is below 1 or fractional.
   *
   * @example
   * ```ts
   * import { Channel } from 'millrace';
   *
   * const rows = new Channel<number>({ capacity: 10 });
   * for (const row of [1, 2, 3]) await rows.send(row);
   * console.log(await rows.receiveMany(2)); // → [ 1, 2 ]
   * console.log(await rows.receiveMany(2)); // → [ 3 ]
   * ```
   */
  receiveMany(max: number, options?: WaitOptions): Promise<T[]>;
  /**
   * Returns an iterator that receives items until the channel is closed and empty.
   *
   * Several iterators can read one channel, and each item goes to only one of them. If the channel was ended
   * by `close(error)` or `cancel(reason)`, the loop throws that value instead of ending.
   *
   * Cancel safety: an abort makes the loop throw `signal.reason`. An abort, a `break` and `return()` take no
   * item, and leave the channel open.
   *
   * @example
   * ```ts
   * import { Channel } from 'millrace';
   *
   * const jobs = new Channel<string>({ capacity: 10 });
   * for (const job of ['resize', 'crop']) await jobs.send(job);
   *
   * const controller = new AbortController();
   * try {
   *   for await (const job of jobs.values({ signal: controller.signal })) {
   *     console.log(job); // → resize
   *     controller.abort();
   *   }
   * } catch {
   *   console.log(jobs.size, jobs.closed); // → 1 false
   * }
   * ```
   */
  values(options?: SignalOptions): AsyncIterableIterator<T>;
  /** Lets `for await` read the channel. It is the same as {@link Receiver.values} with no options. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T>;
  /**
   * Ends the channel at once for every producer and consumer, and discards the buffered items.
   *
   * Call it when nobody will receive any more, so that no producer waits for ever. A consumer that shares the
   * channel with other consumers should just stop reading instead.
   *
   * - Buffered items go to `onDrop`.
   * - Waiting and later sends reject with a {@link ChannelClosedError} whose `cause` is `reason`.
   * - `for await` loops end, and `receive` rejects with a {@link ChannelClosedError}. If you pass a `reason`,
   *   both throw that reason instead.
   *
   * After a `close`, `cancel` still discards the items and rejects the waiting sends. But the consumers see
   * the ending that `close` gave, and not `reason`.
   *
   * @example
   * ```ts
   * import { Channel } from 'millrace';
   *
   * const jobs = new Channel<string>({ capacity: 1, onDrop: (job) => console.log('dropped', job) });
   * await jobs.send('resize');
   * const waiting = jobs.send('crop');
   *
   * jobs.cancel(); // → dropped resize
   * await waiting.catch((error) => console.log(error.name)); // → ChannelClosedError
   * ```
   */
  cancel(reason?: unknown): void;
}
