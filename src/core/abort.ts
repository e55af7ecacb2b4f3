// However many waits share a signal, it carries one listener, and none once they have all ended.
import { List } from './list.js';

export interface Cancellable {
  /** Must end the watch. */
  cancel(reason: unknown): void;
}

/** One target's interest in one signal. */
export class Watch {
  previous: Watch | undefined = undefined;
  next: Watch | undefined = undefined;
  readonly fanOut: FanOut;
  readonly target: Cancellable;

  /** `signal` must not be aborted yet. */
  constructor(signal: AbortSignal, target: Cancellable) {
    let fanOut = fanOuts.get(signal);
    if (fanOut === undefined) fanOuts.set(signal, (fanOut = new FanOut(signal)));
    this.fanOut = fanOut;
    this.target = target;
    fanOut.add(this);
  }

  /** To be called once. */
  end(): void {
    this.fanOut.delete(this);
  }
}

class FanOut {
  /** True from the moment the targets are being cancelled. */
  fired = false;
  readonly #signal: AbortSignal;
  readonly #watches = new List<Watch>();

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  readonly #fire = (): void => {
    this.fired = true;
    const watches = this.#watches;
    while (watches.first !== undefined) watches.first.target.cancel(this.#signal.reason);
  };

  add(watch: Watch): void {
    if (this.#watches.size === 0) this.#signal.addEventListener('abort', this.#fire);
    this.#watches.push(watch);
  }

  delete(watch: Watch): void {
    this.#watches.remove(watch);
    if (this.#watches.size === 0) this.#signal.removeEventListener('abort', this.#fire);
  }
}

const fanOuts = new WeakMap<AbortSignal, FanOut>();
