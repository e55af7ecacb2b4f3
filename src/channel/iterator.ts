// The iterator behind `for await` over a channel.
import { Ring } from '../core/collections/ring.js';
import { reasonOf } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import type { SignalOptions } from '../core/options.js';
import { rejected, resolved } from '../core/schedule/time-slice.js';
import { tag } from '../core/tag.js';
import { Waiter } from '../core/wait/waiter.js';
import { type ChannelState, type Form, RESULT } from './channel-state.js';

/** An async generator would be slower, and its `return()` could not end a `next()` that is waiting for an item. */
export class ChannelIterator<T> implements AsyncIterableIterator<T> {
  readonly #state: ChannelState<T>;
  readonly #options: SignalOptions | undefined;
  #hasReturned = false;
  /** The waiters that `return()` may have to end. There are several only if the caller does not await each `next()`. */
  readonly #waiters = new Ring<Waiter<Form>>();

  constructor(state: ChannelState<T>, signal: AbortSignal | undefined) {
    this.#state = state;
    this.#options = signal && { signal };
  }

  static {
    tag(this, 'ChannelIterator');
  }

  next(): Promise<IteratorResult<T, undefined>> {
    const state = this.#state;
    if (this.#hasReturned) return this.#ended();
    const signal = this.#options?.signal;
    if (signal?.aborted) return rejected(state, 'receive', reasonOf(signal));
    if (state.canTake) return resolved(state, 'receive', { value: state.take(), done: false });
    if (state.closed) {
      return state.failure === undefined ? this.#ended() : rejected(state, 'receive', state.failure.error);
    }

    const waiters = this.#waiters;
    const waiter = new Waiter<Form>(state, 'receive', RESULT).join(state.receivers);
    // Forget the waiters that have ended. Waiters end in order, so those are all at the front.
    while (waiters.size > 0 && !waiters.at(0).pending) waiters.shift();
    waiters.push(waiter);
    return waiter.wait(this.#options);
  }

  return(): Promise<IteratorResult<T, undefined>> {
    this.#hasReturned = true;
    for (const waiter of this.#waiters.drain()) waiter.grant(ENDED);
    return this.#ended();
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #ended(): Promise<IteratorResult<T, undefined>> {
    return resolved(this.#state, 'receive', ENDED);
  }
}
