import { nextTurn } from '../../core/platform/event-loop.js';
import { Deadline } from '../../core/schedule/deadline.js';
import { afterRealTime } from './real-timer.js';

/** How long code that has been aborted may go on running before its thread is terminated. */
export const GRACE_MS = 1000;

/** Enforces `runTimeout` for one call. It calls `onTimeout` after `ms`, and `onStuck` after a further `GRACE_MS`. */
export class RunTimer {
  readonly #deadline: Deadline;
  #stopGraceTimer: (() => void) | undefined;
  #isCancelled = false;

  constructor(ms: number, onTimeout: () => void, onStuck: () => void) {
    this.#deadline = new Deadline(ms, () =>
      this.#unlessAnswered(() => {
        this.#stopGraceTimer = afterRealTime(GRACE_MS, () => this.#unlessAnswered(onStuck));
        onTimeout();
      }),
    );
  }

  cancel(): void {
    this.#isCancelled = true;
    this.#deadline.cancel();
    this.#stopGraceTimer?.();
  }

  /** If the caller's thread was busy, a timer can fire while a reply is waiting to be read. So we let messages in first. */
  #unlessAnswered(action: () => void): void {
    nextTurn(() => {
      if (!this.#isCancelled) action();
    });
  }
}
