// A thread writes small results to the shared buffer, and does not send a message for each result. If the thread then
// starts a slow call, it cannot tell us of those results. So whenever we hear from a thread, we poll its buffer again a
// little later.
import { afterRealTime } from './real-timer.js';

/**
 * This must be longer than `QUIET_MS` in host/reply-sender.ts, the time for which a thread may leave results
 * unannounced.
 */
const POLL_MS = 2;

export interface PollTarget {
  /** Reads the results that are in the shared buffer. */
  collect(): void;
  /** Whether the thread still has calls. */
  hasCalls(): boolean;
  /** Called when no serial call has ended since the last poll. `isSilent` is true if we heard nothing else either. */
  stalled(isSilent: boolean): void;
}

export class PollTimer {
  /** Whether there has been any news from the thread since the last poll, and whether a serial call has ended. */
  hasNews = false;
  hasProgressed = false;
  readonly #target: PollTarget;
  #stopTimer: (() => void) | undefined;

  constructor(target: PollTarget) {
    this.#target = target;
  }

  pollSoon(): void {
    this.#stopTimer ??= afterRealTime(POLL_MS, this.#poll);
  }

  stop(): void {
    this.#stopTimer?.();
  }

  readonly #poll = (): void => {
    this.#stopTimer = undefined;
    this.#target.collect();
    const { hasNews, hasProgressed } = this;
    this.hasNews = this.hasProgressed = false;
    if (!hasProgressed) this.#target.stalled(!hasNews);
    if (hasNews && this.#target.hasCalls()) this.pollSoon();
  };
}
