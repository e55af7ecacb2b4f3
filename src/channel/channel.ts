// The public methods of a channel. They check the arguments and make the promises. channel-state.ts moves the items.
import { checkCount, refuseBareNumber } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import { checkMayStart, checkWaitOptions, type SignalOptions, type WaitOptions } from '../core/options.js';
import { done, rejected, resolved } from '../core/schedule/time-slice.js';
import { tag } from '../core/tag.js';
import { ARRAY, type ChannelOptions, checkItem, ChannelState, type Form, ITEM } from './channel-state.js';
import type { ChannelStats, Receiver, Sender } from './ends.js';
import { ChannelIterator } from './iterator.js';
import { PendingSend, type SendCase } from './send-case.js';

/** Lets the rest of millrace reach a Channel's private state. It returns `undefined` for any other value. */
export let channelStateOf: (value: unknown) => ChannelState<unknown> | undefined;

/**
 * A first-in, first-out queue that passes items from any number of producers to any number of consumers.
 *
 * When the buffer is full, `send` waits, so a fast producer is slowed to the pace of its consumers. Each item
 * has exactly one fate: one consumer receives it, or it goes to `onDrop`, or its `send` rejects. To give each
 * item to every consumer, use a {@link Broadcast}.
 *
 * A channel is both a {@link Sender} and a {@link Receiver}. Use those types for the parameters of a function
 * that should only send or only receive.
 *
 * Any value can be an item, including `undefined` and `null`, except a promise. An item does not carry its
 * sender's `AsyncLocalStorage` context, so the consumer sees its own store.
 *
 * @example
 * ```ts
 * import { Channel } from 'millrace';
 *
 * const jobs = new Channel<string>({ capacity: 2 });
 *
 * async function produce() {
 *   for (const job of ['resize', 'crop', 'upload']) await jobs.send(job);
 *   jobs.close();
 * }
 *
 * async function consume() {
 *   for await (const job of jobs) console.log(job);
 * }
 *
 * await Promise.all([produce(), consume()]);
 * // → resize
 * // → crop
 * // → upload
 * ```
 */
export class Channel<T> implements Sender<T>, Receiver<T> {
  readonly #state: ChannelState<T>;

  /**
   * Creates an open, empty channel.
   *
   * @throws A `RangeError` if `capacity` or `maxWaiting` is negative or fractional, or if `overflow` is an
   * unknown policy.
   */
  constructor(options?: ChannelOptions<T>) {
    refuseBareNumber(options, 'capacity');
    warnOfMistakes('new Channel', options, 'capacity maxWaiting overflow onDrop onError name');
    this.#state = new ChannelState(options);
  }

  static {
    tag(this, 'Channel');
    channelStateOf = (value: unknown): ChannelState<unknown> | undefined =>
      value instanceof Channel ? value.#state : undefined;
  }

  get size(): number {
    return this.#state.buffer.size;
  }

  get capacity(): number {
    return this.#state.capacity;
  }

  get closed(): boolean {
    return this.#state.closed;
  }

  get completion(): Promise<void> {
    return this.#state.completion.promise;
  }

  send(item: T, options?: WaitOptions): Promise<void> {
    warnIfDiagnosing('Channel.send', options, 'signal timeout');
    const state = this.#state;
    try {
      checkItem(item);
      checkMayStart(options);
    } catch (error) {
      return rejected(state, 'send', error);
    }
    if (state.closed) return rejected(state, 'send', state.sendError('send'));
    if (!state.canPut) return this.#waitForRoom(item, options);
    // `put` may run `onDrop`, which may call this channel. We make the promise first, so this caller keeps its place.
    const sent = done(state, 'send');
    state.put(item);
    return sent;
  }

  trySend(item: T): boolean {
    const state = this.#state;
    checkItem(item);
    if (state.closed || !state.canPut) return false;
    state.put(item);
    return true;
  }

  onSend(item: T): SendCase {
    checkItem(item);
    return new PendingSend(this.#state, item);
  }

  close(error?: unknown): boolean {
    const wasOpen = this.#state.close(error);
    // A Broadcast's subscriber has no `close` in its type, but plain JavaScript can call it. A `publish` may be waiting
    // for room in that subscriber, and can go ahead now.
    this.#state.broadcast?.subscriberChanged();
    return wasOpen;
  }

  receive(options?: WaitOptions): Promise<T> {
    warnIfDiagnosing('Channel.receive', options, 'signal timeout');
    const state = this.#state;
    try {
      checkMayStart(options);
    } catch (error) {
      return rejected(state, 'receive', error);
    }
    if (!state.canTake) return this.#waitForItem('receive', ITEM, options);
    return resolved(state, 'receive', state.take());
  }

  tryReceive(): { value: T } | undefined {
    const state = this.#state;
    return state.canTake ? { value: state.take() } : undefined;
  }

  receiveMany(max: number, options?: WaitOptions): Promise<T[]> {
    warnIfDiagnosing('Channel.receiveMany', options, 'signal timeout');
    const state = this.#state;
    try {
      checkCount('max', max, 1);
      checkMayStart(options);
    } catch (error) {
      return rejected(state, 'receiveMany', error);
    }
    if (!state.canTake) return this.#waitForItem('receiveMany', ARRAY, options);
    const items: T[] = [];
    while (items.length < max && state.canTake) items.push(state.take());
    return resolved(state, 'receiveMany', items);
  }

  values(options?: SignalOptions): AsyncIterableIterator<T> {
    warnIfDiagnosing('Channel.values', options, 'signal');
    checkWaitOptions(options);
    return new ChannelIterator(this.#state, options?.signal);
  }

  /** Lets `for await` read the channel. It is the same as {@link Channel.values} with no options. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    return this.values();
  }

  cancel(reason?: unknown): void {
    this.#state.cancel(reason);
  }

  /**
   * Calls {@link Channel.cancel}, which ends the channel for every producer and consumer. So do not hold a
   * channel with `using` inside a consumer that shares it with other consumers.
   */
  [Symbol.dispose](): void {
    this.cancel();
  }

  stats(): ChannelStats {
    const state = this.#state;
    return {
      size: state.buffer.size,
      capacity: state.capacity,
      closed: state.closed,
      waiting: state.senders.size + state.receivers.size,
      senders: state.senders.size,
      receivers: state.receivers.size,
      dropped: state.dropped,
      refused: state.refused,
    };
  }

  #waitForRoom(item: T, options: WaitOptions | undefined): Promise<void> {
    const state = this.#state;
    const refusal = state.refuseIfAtLimit();
    if (refusal !== undefined) return rejected(state, 'send', refusal);
    return state.senders.park(state, 'send', item, options);
  }

  #waitForItem<R>(operation: string, form: Form, options: WaitOptions | undefined): Promise<R> {
    const state = this.#state;
    if (state.closed) return rejected(state, operation, state.receiveError(operation));
    return state.receivers.park(state, operation, form, options);
  }
}
