// On Node, adding and removing an abort listener costs ten times what a wait does. So for a signal that a loop passes
// to every call, the listener goes on a private signal that follows it. There it can stay from one wait to the next,
// until the event loop's turn ends, and the user's signal is still left with none.
import { addAbortListener } from 'node:events';
import { scheduler } from 'node:timers/promises';
import type { AbortListener } from './host.js';
import { seam } from './seam.js';

const ADDS_UNTIL_HOT = 16;

export class NodeAbortListener implements AbortListener {
  readonly #signal: AbortSignal;
  readonly #listener: () => void;
  #subscription: Disposable | undefined;
  #follower: AbortSignal | undefined;
  #adds = 0;
  #wanted = false;
  #lingering = false;

  constructor(signal: AbortSignal, listener: () => void) {
    this.#signal = signal;
    this.#listener = listener;
  }

  add(): void {
    this.#wanted = true;
    if (this.#subscription !== undefined) return;
    // A signal from a polyfill or another realm may not be one that `any` takes.
    if (++this.#adds === ADDS_UNTIL_HOT && this.#signal instanceof AbortSignal) {
      try {
        this.#follower = AbortSignal.any?.([this.#signal]);
      } catch {
        // Node 20 asserts when a composite signal's source is in the middle of aborting.
      }
    }
    // Unlike addEventListener, this hears the abort even if an earlier listener stops its propagation.
    this.#subscription = addAbortListener(this.#follower ?? this.#signal, this.#listener);
  }

  remove(): void {
    this.#wanted = false;
    if (this.#lingering) return;
    // A scheduler's run has no turns.
    if (this.#follower === undefined || seam.scheduler !== undefined) this.#unsubscribe();
    else this.#linger();
  }

  #linger(): void {
    this.#lingering = true;
    void scheduler.yield().then(() => {
      this.#lingering = false;
      if (!this.#wanted) this.#unsubscribe();
    });
  }

  #unsubscribe(): void {
    this.#subscription?.[Symbol.dispose]();
    this.#subscription = undefined;
  }
}
