import { type ChannelState, type Form, RESULT } from '../../channel/channel-state.js';
import { announce, internalWaiter, type Waiter } from '../../core/wait/waiter.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';

/**
 * Reads a channel as a source. A waiting receive can be withdrawn, so the reader never takes an item that is not
 * wanted. Closing the reader leaves the channel open.
 */
export class ChannelReader extends Reader {
  readonly #channel: ChannelState<unknown>;
  #waiter: Waiter<Form> | undefined;

  constructor(events: ReaderEvents, channel: ChannelState<unknown>) {
    super(events);
    this.#channel = channel;
  }

  override withdraw(): void {
    this.isReadPending = false;
    // The diagnostics were told that this wait began. `discard` would not tell them that it has ended, so we grant
    // the waiter with no result.
    this.#waiter?.grant();
  }

  /** Gives the item that has just arrived back to the channel. The channel is still empty, so the order is kept. */
  putBack(): void {
    this.#channel.put(this.take());
  }

  override discard(item: unknown): void {
    this.#channel.drop(item);
  }

  protected pull(): void {
    const channel = this.#channel;
    if (channel.canTake) return this.give(channel.take(), undefined);
    if (channel.closed) return this.end(channel.failure);
    this.#waiter = internalWaiter<Form>(channel, 'receive', RESULT, this.#onResult, this.#onError);
    announce('parked', this.#waiter.join(channel.receivers));
  }

  protected shut(): Closing {
    this.withdraw();
    return undefined;
  }

  readonly #onResult = (result: unknown): void => {
    if (result === undefined) return;
    const { done, value } = result as IteratorResult<unknown, unknown>;
    if (done) this.end(undefined);
    else this.give(value, undefined);
  };

  readonly #onError = (error: unknown): void => this.end({ error });
}
