// However many waits share a signal, it carries one listener, and none once they have all ended.
import { listenForAbort } from '#host';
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
  readonly signal: AbortSignal;
  readonly #watches = new List<Watch>();
  #unlisten: (() => void) | undefined = undefined;

  constructor(signal: AbortSignal) {
    this.signal = signal;
  }

  readonly #fire = (): void => {
    const watches = this.#watches;
    while (watches.first !== undefined) watches.first.target.cancel(this.signal.reason);
  };

  add(watch: Watch): void {
    this.#unlisten ??= listenForAbort(this.signal, this.#fire);
    this.#watches.push(watch);
  }

  delete(watch: Watch): void {
    this.#watches.remove(watch);
    if (this.#watches.size > 0) return;
    this.#unlisten?.();
    this.#unlisten = undefined;
  }
}

const fanOuts = new WeakMap<AbortSignal, FanOut>();
