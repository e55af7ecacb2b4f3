import { ignore } from '../failure.js';
import { now } from './now.js';
import { afterDeferredCallers } from './time-slice.js';
import { startTimer, type StopTimer } from './timers.js';

/** The timer behind every timeout. It calls `expire` once, after `ms`, unless it is cancelled first. */
export class Deadline {
  readonly #expire: () => void;
  #msLeft: number;
  #hasEnded = false;
  #stopTimer: StopTimer = ignore;
  /** When the timer was last started. Only a deadline that can be suspended has this. */
  #runningSince: number | undefined;

  /**
   * Set `canSuspend` if you will call `suspend`. Such a deadline has to read the clock, which the others avoid because
   * `explore` tries many more schedules for a program that reads the clock.
   */
  constructor(ms: number, expire: () => void, canSuspend = false) {
    this.#msLeft = ms;
    this.#expire = expire;
    if (canSuspend) this.#runningSince = now();
    this.#start();
  }

  cancel(): void {
    this.#hasEnded = true;
    this.#stopTimer();
  }

  /** Stops counting time until `resume`, as for a generator that is waiting at a `yield`. */
  suspend(): void {
    this.#stopTimer();
    if (this.#msLeft > 0) this.#msLeft -= now() - (this.#runningSince as number);
  }

  /**
   * Goes on counting. A generator may run in many steps, each of which ends before a timer can fire. Those steps
   * still use up the time, so a deadline that is overdue expires here.
   */
  resume(): void {
    if (this.#hasEnded) return;
    if (this.#msLeft < 0) return this.#fire();
    this.#runningSince = now();
    this.#start();
  }

  #start(): void {
    this.#stopTimer =
      this.#msLeft > 0 ? startTimer(this.#msLeft, () => this.#fire()) : this.#startTimerOfZero();
  }

  /**
   * A timeout of 0 is meant to catch a call that has to wait. A call that needs no wait can still be put off when the
   * time slice is spent, and must not time out for that reason. So we let the calls that were put off resume first.
   */
  #startTimerOfZero(): StopTimer {
    let isStopped = false;
    const stopTimer = startTimer(0, () => afterDeferredCallers(() => isStopped || this.#fire()));
    return () => {
      isStopped = true;
      stopTimer();
    };
  }

  #fire(): void {
    this.#hasEnded = true;
    this.#expire();
  }
}
