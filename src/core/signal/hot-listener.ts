// An abort listener for Node that is cheap to add and remove many times.
//
// A loop such as `for (;;) await channel.receive({ signal })` passes the same signal to every call. On Node, adding and
// removing a listener costs several times as much as the rest of such a wait. We cannot simply leave the listener on,
// because we promise that the user's signal has none of our listeners once its waits have ended.
//
// So after a number of adds, the listener becomes "hot": it moves to a private signal that follows the user's through
// `AbortSignal.any`. There it stays from one wait to the next, and `add` and `remove` only set a flag. This makes such a
// loop at least 2.5 times as fast. Node never collects the private signal while it has a listener, so the listener
// cools down again at the next turn of the event loop.
//
// Invariants:
// - While the listener is hot, it is on the private signal alone, and may be called although it has been removed.
// - Otherwise it is on the user's signal, and only between `add` and `remove`.
//
// Only builtins-node.ts imports this file, so it is left out of a browser's bundle.
import { addAbortListener } from 'node:events';
import { scheduler } from 'node:timers/promises';
import { hooks } from '../hooks.js';
import type { AbortListener } from '../platform/builtins.js';

/** Becoming hot has a cost of its own, which a signal that serves only a few calls should not pay. */
const ADDS_UNTIL_HOT = 16;

export class HotListener implements AbortListener {
  readonly #signal: AbortSignal;
  readonly #listener: () => void;
  /** The private signal. It is made when the listener first becomes hot. */
  #follower: AbortSignal | undefined;
  #adds = 0;
  /** True between `add` and `remove`. */
  #isAdded = false;
  #isHot = false;

  constructor(signal: AbortSignal, listener: () => void) {
    this.#signal = signal;
    this.#listener = listener;
  }

  add(): void {
    this.#isAdded = true;
    if (this.#isHot) return;
    this.#adds++;
    if (this.#adds % ADDS_UNTIL_HOT === 0) this.#tryToBecomeHot();
    if (!this.#isHot) this.#listenTo(this.#signal);
  }

  remove(): void {
    this.#isAdded = false;
    if (!this.#isHot) this.#signal.removeEventListener('abort', this.#listener);
  }

  #tryToBecomeHot(): void {
    // Under the scheduler of `millrace/testing`, the event loop does not turn, so the listener would never cool down.
    if (hooks.scheduler !== undefined) return;
    this.#follower ??= followerOf(this.#signal);
    const follower = this.#follower;
    if (follower === undefined) return;
    this.#listenTo(follower);
    this.#isHot = true;
    void scheduler.yield().then(() => this.#coolDown(follower));
  }

  #coolDown(follower: AbortSignal): void {
    this.#isHot = false;
    follower.removeEventListener('abort', this.#listener);
    if (this.#isAdded) this.#listenTo(this.#signal);
  }

  #listenTo(signal: AbortSignal): void {
    // Unlike `addEventListener`, this hears the abort even if an earlier listener calls `stopImmediatePropagation`.
    addAbortListener(signal, this.#listener);
  }
}

function followerOf(signal: AbortSignal): AbortSignal | undefined {
  try {
    // Node's `any` accepts a signal that comes from a polyfill, but would never hear it abort.
    return signal instanceof AbortSignal ? AbortSignal.any([signal]) : undefined;
  } catch {
    // Either `any` is missing, or this is Node 20, which throws if a source of `signal` is in the middle of aborting.
    return undefined;
  }
}
