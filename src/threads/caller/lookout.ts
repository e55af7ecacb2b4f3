// A thread that is in a slow call says nothing. So for as long as there is news of it, the caller's side looks again shortly.
import { afterRealTime } from './real-timer.js';

/** Longer than a thread keeps quiet about its results. */
const LOOK_MS = 2;

export interface Watched {
  /** Picks up the results that it has kept quiet about. */
  collect(): void;
  /** Whether it still has calls. */
  busy(): boolean;
  /** No turn has ended since the last look. It is `silent` if there was no other news either. */
  stalled(silent: boolean): void;
}

export class Lookout {
  /** Since the last look: whether there was any news, and whether a turn ended. */
  heard = false;
  moved = false;
  readonly #watched: Watched;
  #stopTimer: (() => void) | undefined;

  constructor(watched: Watched) {
    this.#watched = watched;
  }

  lookSoon(): void {
    this.#stopTimer ??= afterRealTime(LOOK_MS, this.#look);
  }

  stop(): void {
    this.#stopTimer?.();
  }

  readonly #look = (): void => {
    this.#stopTimer = undefined;
    this.#watched.collect();
    const { heard, moved } = this;
    this.heard = this.moved = false;
    if (!moved) this.#watched.stalled(!heard);
    if (heard && this.#watched.busy()) this.lookSoon();
  };
}
