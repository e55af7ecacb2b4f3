import { type CallerContext, NOBODY } from '../platform/async-context.js';
import { startTimer, type StopTimer, timerSource } from './timers.js';
import { now } from './now.js';

/** One timer that serves many callers, and is moved as they come and go. It may ring a little early. */
export class Alarm {
  readonly #ring: () => void;
  readonly #background: boolean;
  readonly #context: CallerContext;
  #at = Infinity;
  #stopTimer: StopTimer | undefined;
  /** A timer is lost with the fake clock that it was set on. */
  #setWith: unknown;

  /** `ring` runs in `context`, and never in that of the caller who set the alarm. */
  constructor(ring: () => void, background = false, context = NOBODY) {
    this.#ring = ring;
    this.#background = background;
    this.#context = context;
  }

  /** `at` is a time as `now` gives it. `Infinity` turns the alarm off. */
  set(at: number): void {
    if (at === this.#at && (at === Infinity || this.#setWith === timerSource())) return;
    this.#stopTimer?.();
    this.#at = at;
    this.#setWith = timerSource();
    this.#stopTimer =
      at === Infinity
        ? undefined
        : this.#context.runInAsyncScope(
            startTimer,
            undefined,
            Math.max(0, at - now()),
            this.#fire,
            this.#background,
          );
  }

  readonly #fire = (): void => {
    this.#at = Infinity;
    this.#stopTimer = undefined;
    this.#ring();
  };
}
