// Tells any number of waits that their signal has aborted, through one shared listener.
//
// Invariant: however many waits share a signal, the signal has at most one listener of ours, and it has none once they
// have all ended. So Node never warns of too many listeners, and a wait ends in constant time.
import { List } from '../collections/list.js';
import { reasonOf } from '../failure.js';
import type { AbortListener } from '../platform/builtins.js';
import { abortListener } from './abort-listener.js';

export interface Cancellable {
  /** Called when the signal aborts. It must remove the watch from its `fanOut`, or it would be called for ever. */
  cancel(reason: unknown): void;
}

/** Records that `target` is to be cancelled when one signal aborts. It is a node in that signal's `FanOut`. */
export interface SignalWatch {
  previous: SignalWatch | undefined;
  next: SignalWatch | undefined;
  readonly fanOut: FanOut;
  readonly target: Cancellable;
}

/** All the watches of one signal. It listens to the signal whenever it is not empty. */
class FanOut extends List<SignalWatch> {
  readonly signal: AbortSignal;
  readonly #listener: AbortListener;
  /** Whether this object stays in `fanOuts` while it is empty. */
  readonly #isReused: boolean;

  constructor(signal: AbortSignal, isReused: boolean) {
    super();
    this.signal = signal;
    this.#isReused = isReused;
    this.#listener = abortListener(signal, () => {
      while (this.first !== undefined) this.first.target.cancel(reasonOf(signal));
    });
  }

  override push(watch: SignalWatch): void {
    if (this.size === 0) this.#listener.add();
    super.push(watch);
  }

  override remove(watch: SignalWatch): void {
    super.remove(watch);
    if (this.size !== 0) return;
    this.#listener.remove();
    if (!this.#isReused) fanOuts.set(this.signal, null);
  }
}

/**
 * A signal that a loop passes to every call should reuse its fan-out. But most signals serve a single call, and keeping
 * their fan-outs is expensive: V8 needs a full collection to free an entry whose value refers back to its key. So a
 * signal's first fan-out is replaced by `null` when it becomes empty, and only the second is kept.
 */
const fanOuts = new WeakMap<AbortSignal, FanOut | null>();

/** `signal` must not be aborted yet. The watch ends when it is removed from its `fanOut`. */
export function startWatch(signal: AbortSignal, target: Cancellable): SignalWatch {
  let fanOut = fanOuts.get(signal);
  if (fanOut === undefined || fanOut === null) {
    const wasWatchedBefore = fanOut === null;
    fanOut = new FanOut(signal, wasWatchedBefore);
    fanOuts.set(signal, fanOut);
  }
  const watch = { previous: undefined, next: undefined, fanOut, target };
  fanOut.push(watch);
  return watch;
}
