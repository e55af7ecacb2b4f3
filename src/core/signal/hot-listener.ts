// On Node, adding and removing an abort listener costs ten times what a wait does. So for a signal that a loop passes
// to every call, the listener goes on a private signal that follows it. There it can stay from one wait to the next,
// and the user's signal is still left with none. Node never collects such a follower while it has a listener, so that
// lasts only until the event loop's turn ends. Only builtins-node.ts imports this, so a browser's bundle goes without.
import { addAbortListener } from 'node:events';
import { scheduler } from 'node:timers/promises';
import type { AbortListener } from '../platform/builtins.js';
import { hooks } from '../hooks.js';

const ADDS_UNTIL_HOT = 16;

export class HotListener implements AbortListener {
  readonly #signal: AbortSignal;
  readonly #listener: () => void;
  #follower: AbortSignal | undefined;
  #adds = 0;
  #wanted = false;
  #hot = false;

  constructor(signal: AbortSignal, listener: () => void) {
    this.#signal = signal;
    this.#listener = listener;
  }

  add(): void {
    this.#wanted = true;
    if (this.#hot) return;
    if (++this.#adds % ADDS_UNTIL_HOT !== 0 || !this.#heat()) this.#listenTo(this.#signal);
  }

  remove(): void {
    this.#wanted = false;
    if (!this.#hot) this.#signal.removeEventListener('abort', this.#listener);
  }

  #heat(): boolean {
    // A scheduler's run has no turns.
    if (hooks.scheduler !== undefined) return false;
    const follower = (this.#follower ??= followerOf(this.#signal));
    if (follower === undefined) return false;
    this.#listenTo(follower);
    void scheduler.yield().then(() => {
      this.#hot = false;
      follower.removeEventListener('abort', this.#listener);
      if (this.#wanted) this.#listenTo(this.#signal);
    });
    return (this.#hot = true);
  }

  #listenTo(signal: AbortSignal): void {
    // Unlike a plain listener, Node's hears the abort even if an earlier one stops its propagation.
    addAbortListener(signal, this.#listener);
  }
}

function followerOf(signal: AbortSignal): AbortSignal | undefined {
  try {
    // Node's `any` would take a polyfill's signal, and never hear it.
    return signal instanceof AbortSignal ? AbortSignal.any([signal]) : undefined;
  } catch {
    // There is no `any`, or this is Node 20 and a composite signal's source is in the middle of aborting.
    return undefined;
  }
}
