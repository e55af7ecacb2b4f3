import { rejected, resolved } from '../core/schedule/time-slice.js';
import { reasonOf } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import type { SignalOptions } from '../core/options.js';
import { Ring } from '../core/collections/ring.js';
import { tag } from '../core/tag.js';
import { Waiter } from '../core/wait/waiter.js';
import { type Conduit, type Form, RESULT } from './channel-state.js';

/** Not an async generator, which is slower and whose `return()` waits behind a pending `next()`. */
export class ChannelIterator<T> implements AsyncIterableIterator<T> {
  readonly #conduit: Conduit<T>;
  readonly #options: SignalOptions | undefined;
  #returned = false;
  /** Holds more than one only for a caller that does not await each `next()`. */
  readonly #waiters = new Ring<Waiter<Form>>();

  constructor(conduit: Conduit<T>, signal: AbortSignal | undefined) {
    this.#conduit = conduit;
    this.#options = signal && { signal };
  }

  static {
    tag(this, 'ChannelIterator');
  }

  next(): Promise<IteratorResult<T, undefined>> {
    const conduit = this.#conduit;
    if (this.#returned) return this.#ended();
    const signal = this.#options?.signal;
    if (signal?.aborted) return rejected(conduit, 'receive', reasonOf(signal));
    if (conduit.canTake) return resolved(conduit, 'receive', { value: conduit.take(), done: false });
    if (conduit.closed) {
      return conduit.failure === undefined
        ? this.#ended()
        : rejected(conduit, 'receive', conduit.failure.error);
    }

    const waiters = this.#waiters;
    const waiter = new Waiter<Form>(conduit, 'receive', RESULT).join(conduit.receivers);
    // They end in order, so only the front of the list can have ended.
    while (waiters.size > 0 && !waiters.at(0).pending) waiters.shift();
    waiters.push(waiter);
    return waiter.wait(this.#options);
  }

  return(): Promise<IteratorResult<T, undefined>> {
    this.#returned = true;
    for (const waiter of this.#waiters.drain()) waiter.grant(ENDED);
    return this.#ended();
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #ended(): Promise<IteratorResult<T, undefined>> {
    return resolved(this.#conduit, 'receive', ENDED);
  }
}
