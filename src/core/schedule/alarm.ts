// A timer that can be moved, for an object that needs to wake at the earliest of many times.
import { type CallerContext, NOBODY } from '../platform/async-context.js';
import { now } from './now.js';
import { startTimer, type StopTimer, timerSource } from './timers.js';

/** Timers are less exact than `now`, so an alarm may ring a little early. Check the time in `ring`, and set it again. */
export class Alarm {
  readonly #ring: () => void;
  readonly #isBackground: boolean;
  readonly #context: CallerContext;
  #ringsAt = Infinity;
  #stopTimer: StopTimer | undefined;
  /**
   * The `timerSource` at the moment when the timer was started. If a test removes its fake timers, their pending timers
   * never fire. So when the source has changed, `set` starts a new timer even if the time is the same.
   */
  #timerSource: unknown;

  /**
   * An alarm serves many callers, so `ring` runs in the async context `context`, and never in the context of the caller
   * that happened to set the alarm. A background alarm keeps no process alive.
   */
  constructor(ring: () => void, isBackground = false, context = NOBODY) {
    this.#ring = ring;
    this.#isBackground = isBackground;
    this.#context = context;
  }

  /** Moves the alarm to `at`, which is a time on the scale of `now`. `Infinity` turns the alarm off. */
  set(at: number): void {
    if (at === this.#ringsAt && (at === Infinity || this.#timerSource === timerSource())) return;
    this.#stopTimer?.();
    this.#ringsAt = at;
    this.#timerSource = timerSource();
    this.#stopTimer =
      at === Infinity
        ? undefined
        : this.#context.runInAsyncScope(
            startTimer,
            undefined,
            Math.max(0, at - now()),
            this.#fire,
            this.#isBackground,
          );
  }

  readonly #fire = (): void => {
    this.#ringsAt = Infinity;
    this.#stopTimer = undefined;
    this.#ring();
  };
}
