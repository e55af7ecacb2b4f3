import { checkCallback, checkCount, checkDuration, orDefault } from '../core/arguments.js';
import type { ErrorHandler } from '../core/failure.js';
import { notify } from '../core/run/error-sink.js';
import { now } from '../core/schedule/now.js';
import { Ring } from '../core/collections/ring.js';
import { type Backoff, type DelayAfter, readBackoff } from '../task/retry/backoff.js';
import type { ActorOptions } from './options.js';

/**
 * Options for {@link supervise}.
 *
 * Set `onError` if the actor uses `tell`, timers or background tasks. Without it their errors are unhandled
 * rejections, even when `onRestart` is set.
 *
 * `onError` also receives any error from these options' callbacks or from disposing a crashed object. It
 * receives the factory's errors too, unless `onRestart` is set.
 */
export interface SuperviseOptions extends ActorOptions {
  /**
   * The most restarts that are allowed in any period of `within` milliseconds.
   *
   * One more crash in that period makes the supervisor give up, which stops the actor permanently.
   *
   * @defaultValue 3
   */
  maxRestarts?: number | undefined;
  /**
   * The length, in milliseconds, of the sliding window in which `maxRestarts` is counted.
   *
   * @defaultValue 60000
   */
  within?: number | undefined;
  /**
   * The delay before a new object is built, in any of the forms that {@link retry} accepts.
   *
   * The attempt number is the count of restarts in the last `within` milliseconds, including this one.
   *
   * @defaultValue 0
   */
  backoff?: Backoff<never> | undefined;
  /**
   * Decides whether an error from a method, a timer task or a background task is a crash.
   *
   * Return `false` for an expected error, such as invalid input. The call still fails, but the object keeps
   * its state. An error from the factory, or a child that gives up, is always a crash.
   *
   * @defaultValue With `supervise`, every such error is a crash. With `threadActor` and `threadPool`, none
   * is.
   */
  restartOn?: ((error: unknown) => boolean) | undefined;
  /**
   * Called for each restart, after the old object has been disposed and before the `backoff` delay.
   *
   * It receives the error that caused the crash, and the count of restarts in the last `within` milliseconds,
   * including this one. It is not called for the crash that makes the supervisor give up.
   */
  onRestart?: ((error: unknown, restarts: number) => void) | undefined;
}

/** The default `backoff`. It is shared, because a closure for each actor would add a tenth to the actor's size. */
const NO_DELAY = (): number => 0;

/**
 * Decides which errors are crashes, whether to restart, and when. Each supervised actor has its own policy, and so does
 * each thread of a pool.
 */
export class RestartPolicy {
  readonly #maxRestarts: number;
  readonly #within: number;
  readonly #delayAfter: DelayAfter<never>;
  readonly #restartOn: SuperviseOptions['restartOn'];
  readonly #onRestart: SuperviseOptions['onRestart'];
  /** The times of the restarts in the last `within` milliseconds, oldest first. */
  #times: Ring<number> | undefined;

  constructor(options: SuperviseOptions | undefined) {
    this.#maxRestarts = checkCount('maxRestarts', orDefault(options?.maxRestarts, 3), 0);
    this.#within = checkDuration('within', orDefault(options?.within, 60_000));
    this.#delayAfter = options?.backoff === undefined ? NO_DELAY : readBackoff(options.backoff);
    this.#restartOn = checkCallback('restartOn', options?.restartOn);
    this.#onRestart = checkCallback('onRestart', options?.onRestart);
  }

  /** Whether there is an `onRestart`, which gets the error of each crash that leads to a restart. */
  get announces(): boolean {
    return this.#onRestart !== undefined;
  }

  isCrash(error: unknown, report: ErrorHandler): boolean {
    try {
      const restartOn = this.#restartOn;
      return restartOn === undefined || restartOn(error);
    } catch (thrown) {
      report(thrown);
      return true;
    }
  }

  /** Counts a restart and returns true, unless that restart would exceed `maxRestarts`. */
  allows(): boolean {
    const times = (this.#times ??= new Ring());
    while (times.size > 0 && now() - times.at(0) >= this.#within) times.shift();
    if (times.size >= this.#maxRestarts) return false;
    times.push(now());
    return true;
  }

  /** Calls `onRestart` for the restart that was last allowed, and returns the delay before the next build. */
  announce(error: unknown, report: ErrorHandler): number {
    const restarts = this.#times?.size ?? 0;
    notify(() => this.#onRestart?.call(undefined, error, restarts), undefined, report);
    try {
      return this.#delayAfter(restarts, { error });
    } catch (thrown) {
      report(thrown);
      return 0;
    }
  }
}
