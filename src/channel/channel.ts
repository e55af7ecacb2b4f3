// The public face of a Conduit, whose file states the invariants.
import { checkCount } from '../core/arguments.js';
import { done, rejected, resolved } from '../core/schedule/time-slice.js';
import { checkMayStart, checkWaitOptions, type SignalOptions, type WaitOptions } from '../core/options.js';
import { tag } from '../core/tag.js';
import { ARRAY, type ChannelOptions, checkItem, Conduit, type Form, ITEM } from './channel-state.js';
import type { ChannelStats, Receiver, Sender } from './ends.js';
import { ChannelIterator } from './iterator.js';
import { PendingSend, type SendCase } from './send-case.js';

/** Gives `undefined` for anything but a Channel. */
export let conduitOf: (value: unknown) => Conduit<unknown> | undefined;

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
  readonly #conduit: Conduit<T>;

  /**
   * Creates an open, empty channel.
   *
   * @throws A `RangeError` if `capacity` is negative or fractional, or if `overflow` is an unknown policy.
   */
  constructor(options?: ChannelOptions<T>) {
    this.#conduit = new Conduit(options);
  }

  static {
    tag(this, 'Channel');
    conduitOf = (value: unknown): Conduit<unknown> | undefined =>
      value instanceof Channel ? value.#conduit : undefined;
  }

  get size(): number {
    return this.#conduit.buffer.size;
  }

  get capacity(): number {
    return this.#conduit.capacity;
  }

  get closed(): boolean {
    return this.#conduit.closed;
  }

  get completion(): Promise<void> {
    return this.#conduit.completion.promise;
  }

  send(item: T, options?: WaitOptions): Promise<void> {
    const conduit = this.#conduit;
    try {
      checkItem(item);
      checkMayStart(options);
    } catch (error) {
      return rejected(conduit, 'send', error);
    }
    if (conduit.closed) return rejected(conduit, 'send', conduit.sendError('send'));
    if (!conduit.canPut) return conduit.senders.park(conduit, 'send', item, options);
    const sent = done(conduit, 'send');
    conduit.put(item);
    return sent;
  }

  trySend(item: T): boolean {
    const conduit = this.#conduit;
    checkItem(item);
    if (conduit.closed || !conduit.canPut) return false;
    conduit.put(item);
    return true;
  }

  onSend(item: T): SendCase {
    checkItem(item);
    return new PendingSend(this.#conduit, item);
  }

  close(error?: unknown): boolean {
    const first = this.#conduit.close(error);
    // Plain JavaScript can close a Broadcast's subscriber, for which a publish may be waiting.
    this.#conduit.feeder?.roomMade();
    return first;
  }

  receive(options?: WaitOptions): Promise<T> {
    const conduit = this.#conduit;
    try {
      checkMayStart(options);
    } catch (error) {
      return rejected(conduit, 'receive', error);
    }
    if (!conduit.canTake) return this.#wait('receive', ITEM, options);
    return resolved(conduit, 'receive', conduit.take());
  }

  tryReceive(): { value: T } | undefined {
    const conduit = this.#conduit;
    return conduit.canTake ? { value: conduit.take() } : undefined;
  }

  receiveMany(max: number, options?: WaitOptions): Promise<T[]> {
    const conduit = this.#conduit;
    try {
      checkCount('max', max, 1);
      checkMayStart(options);
    } catch (error) {
      return rejected(conduit, 'receiveMany', error);
    }
    if (!conduit.canTake) return this.#wait('receiveMany', ARRAY, options);
    const items: T[] = [];
    while (items.length < max && conduit.canTake) items.push(conduit.take());
    return resolved(conduit, 'receiveMany', items);
  }

  values(options?: SignalOptions): AsyncIterableIterator<T> {
    checkWaitOptions(options);
    return new ChannelIterator(this.#conduit, options?.signal);
  }

  /** Lets `for await` read the channel. It is the same as {@link Channel.values} with no options. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    return this.values();
  }

  cancel(reason?: unknown): void {
    this.#conduit.cancel(reason);
  }

  /**
   * Calls {@link Channel.cancel}, which ends the channel for every producer and consumer. So do not hold a
   * channel with `using` inside a consumer that shares it with other consumers.
   */
  [Symbol.dispose](): void {
    this.cancel();
  }

  stats(): ChannelStats {
    const conduit = this.#conduit;
    return {
      size: conduit.buffer.size,
      capacity: conduit.capacity,
      closed: conduit.closed,
      waiting: conduit.senders.size + conduit.receivers.size,
      senders: conduit.senders.size,
      receivers: conduit.receivers.size,
      dropped: conduit.dropped,
    };
  }

  #wait<R>(verb: string, form: Form, options: WaitOptions | undefined): Promise<R> {
    const conduit = this.#conduit;
    if (conduit.closed) return rejected(conduit, verb, conduit.receiveError(verb));
    return conduit.receivers.park(conduit, verb, form, options);
  }
}
