// However many waits share a signal, it carries at most one listener, and none once they have all ended.
import { listenForAbort, nextTurn } from '#host';
import { List } from './list.js';
import { seam } from './seam.js';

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

/** After this many times, a signal is taken to be one that a loop passes to every call. */
const LISTENS_UNTIL_HOT = 16;

// Adding and removing a listener costs ten times what a wait does. So for a hot signal the listener goes on a private
// signal that follows it, where it can stay from one wait to the next, until the event loop's turn ends.
class FanOut {
  readonly signal: AbortSignal;
  readonly #watches = new List<Watch>();
  #unlisten: (() => void) | undefined = undefined;
  #listens = 0;
  #follower: AbortSignal | undefined = undefined;
  #lingering = false;

  constructor(signal: AbortSignal) {
    this.signal = signal;
  }

  readonly #fire = (): void => {
    const watches = this.#watches;
    while (watches.first !== undefined) watches.first.target.cancel(this.signal.reason);
  };

  add(watch: Watch): void {
    this.#unlisten ??= this.#listen();
    this.#watches.push(watch);
  }

  delete(watch: Watch): void {
    this.#watches.remove(watch);
    if (this.#watches.size > 0 || this.#lingering) return;
    // A scheduler's run has no turns.
    if (this.#follower === undefined || seam.scheduler !== undefined) this.#stopListening();
    else this.#linger();
  }

  #listen(): () => void {
    // A signal from a polyfill or another realm may not be one that `any` takes.
    if (++this.#listens === LISTENS_UNTIL_HOT && this.signal instanceof AbortSignal) {
      this.#follower = AbortSignal.any?.([this.signal]);
    }
    return listenForAbort(this.#follower ?? this.signal, this.#fire);
  }

  #linger(): void {
    this.#lingering = true;
    nextTurn(() => {
      this.#lingering = false;
      if (this.#watches.size === 0) this.#stopListening();
    });
  }

  #stopListening(): void {
    this.#unlisten?.();
    this.#unlisten = undefined;
  }
}

const fanOuts = new WeakMap<AbortSignal, FanOut>();
