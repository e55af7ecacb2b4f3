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

  /**
   * If the caller's thread was busy, the timer can fire while the reply has arrived but has not been read. The call
   * would then time out wrongly. So we let waiting messages be delivered before we act.
   */
  #unlessAnswered(action: () => void): void {
    nextTurn(() => {
      if (!this.#isCancelled) action();
    });
  }
}
