import type { StopTimer } from '../../core/schedule/timers.js';
import { now } from '../../core/schedule/now.js';
import { startDeadline } from '../../core/wait/waiter.js';

interface Deadline {
  left: number;
  since: number;
  stopTimer: StopTimer | undefined;
  readonly expire: () => void;
}

/** The deadlines of one call, which stand still while its generator waits at a `yield`. */
export class RunningTime {
  readonly #deadlines = new Set<Deadline>();

  start(ms: number, expire: () => void): StopTimer {
    const deadline: Deadline = { left: ms, since: 0, stopTimer: undefined, expire: () => (stop(), expire()) };
    const stop = (): void => {
      this.#deadlines.delete(deadline);
      deadline.stopTimer?.();
    };
    this.#deadlines.add(deadline);
    arm(deadline);
    return stop;
  }

  suspend(): void {
    for (const deadline of this.#deadlines) {
      deadline.stopTimer?.();
      // One of 0 ms is to catch a wait, so it has no time to use up.
      if (deadline.left > 0) deadline.left -= now() - deadline.since;
    }
  }

  /** Steps that each end before a timer can fire still add up, so one that is overdue expires here. */
  resume(): void {
    for (const deadline of this.#deadlines) {
      if (deadline.left < 0) deadline.expire();
      else arm(deadline);
    }
  }
}

function arm(deadline: Deadline): void {
  deadline.since = now();
  deadline.stopTimer = startDeadline(deadline.left, deadline.expire);
}
