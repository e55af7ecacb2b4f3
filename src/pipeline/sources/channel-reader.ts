import { type ChannelState, type Form, RESULT } from '../../channel/channel-state.js';
import { announce, internalWaiter, type Waiter } from '../../core/wait/waiter.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';

/** Its pull can be withdrawn, so it never takes an item that is not wanted. Closing it leaves the channel open. */
export class ChannelReader extends Reader {
  readonly #channel: ChannelState<unknown>;
  #waiter: Waiter<Form> | undefined;

  constructor(events: ReaderEvents, channel: ChannelState<unknown>) {
    super(events);
    this.#channel = channel;
  }

  override withdraw(): void {
    this.pulling = false;
    // Not `discard`, so that the diagnostics see the wait end.
    this.#waiter?.grant();
  }

  /** Returns an item that has just arrived to the channel, which can have none behind it yet. */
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
