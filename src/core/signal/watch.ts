// However many waits share a signal, it carries at most one listener, and none once they have all ended.
import { abortListener } from './abort-listener.js';
import type { AbortListener } from '../platform/builtins.js';
import { reasonOf } from '../failure.js';
import { List } from '../collections/list.js';

export interface Cancellable {
  /** Must end the watch. */
  cancel(reason: unknown): void;
}

/** One target's interest in one signal. */
export interface Watch {
  previous: Watch | undefined;
  next: Watch | undefined;
  readonly fanOut: FanOut;
  readonly target: Cancellable;
}

/** The watches of one signal. */
class FanOut extends List<Watch> {
  readonly signal: AbortSignal;
  readonly #listener: AbortListener;
  readonly #kept: boolean;

  constructor(signal: AbortSignal, kept: boolean) {
    super();
    this.signal = signal;
    this.#kept = kept;
    this.#listener = abortListener(signal, () => {
      while (this.first !== undefined) this.first.target.cancel(reasonOf(signal));
    });
  }

  override push(watch: Watch): void {
    if (this.size === 0) this.#listener.add();
    super.push(watch);
  }

  override remove(watch: Watch): void {
    super.remove(watch);
    if (this.size !== 0) return;
    this.#listener.remove();
    if (!this.#kept) fanOuts.set(this.signal, null);
  }
}

/**
 * A fan-out is kept between uses only from a signal's second, and `null` stands for the first. Most signals serve
 * one call, and V8 frees an entry whose value leads back to its key only in a full collection.
 */
const fanOuts = new WeakMap<AbortSignal, FanOut | null>();

/** `signal` must not be aborted yet. The watch ends when it is removed from its `fanOut`. */
export function startWatch(signal: AbortSignal, target: Cancellable): Watch {
  let fanOut = fanOuts.get(signal);
  if (!fanOut) fanOuts.set(signal, (fanOut = new FanOut(signal, fanOut === null)));
  const watch = { previous: undefined, next: undefined, fanOut, target };
  fanOut.push(watch);
  return watch;
}
