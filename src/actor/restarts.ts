import { checkCallback, checkCount, checkDuration, orDefault } from '../core/arguments.js';
import { type ErrorHandler, notify } from '../core/failure.js';
import { now } from '../core/now.js';
import { Ring } from '../core/ring.js';
import { type Backoff, type DelayAfter, readBackoff } from '../task/backoff.js';
import type { ActorOptions } from './options.js';

/** Options of `supervise`. `onError` also gets what a callback or a crashed target's disposer throws, and the factory's failures unless `onRestart` does. */
export interface SuperviseOptions extends ActorOptions {
  /** The most restarts in any `within` milliseconds, 3 by default. One more crash stops the actor for good. */
  maxRestarts?: number | undefined;
  /** 60,000 by default. */
  within?: number | undefined;
  /** The delay before a new target is built, by the number of recent restarts. None by default. */
  backoff?: Backoff<never> | undefined;
  /** Whether the error of a method, a timer or a spawned task is a crash. By default every one is. Otherwise it fails that call alone. */
  restartOn?: ((error: unknown) => boolean) | undefined;
  /** Called before each backoff, with the crash and the number of recent restarts, this one included. */
  onRestart?: ((error: unknown, restarts: number) => void) | undefined;
}

/** A supervisor's decisions: what is a crash, whether to restart, and when. */
export class RestartPolicy {
  readonly #maxRestarts: number;
  readonly #within: number;
  readonly #delayAfter: DelayAfter<never>;
  readonly #restartOn: SuperviseOptions['restartOn'];
  readonly #onRestart: SuperviseOptions['onRestart'];
  #times: Ring<number> | undefined;

  constructor(options: SuperviseOptions | undefined) {
    this.#maxRestarts = checkCount('maxRestarts', orDefault(options?.maxRestarts, 3), 0);
    this.#within = checkDuration('within', orDefault(options?.within, 60_000));
    this.#delayAfter = readBackoff(orDefault(options?.backoff, 0));
    this.#restartOn = checkCallback('restartOn', options?.restartOn);
    this.#onRestart = checkCallback('onRestart', options?.onRestart);
  }

  /** Whether somebody hears of each crash that is followed by a restart. */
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

  /** Counts a restart, or gives false past the limit. */
  allows(): boolean {
    const times = (this.#times ??= new Ring());
    while (times.size > 0 && now() - times.at(0) >= this.#within) times.shift();
    if (times.size >= this.#maxRestarts) return false;
    times.push(now());
    return true;
  }

  /** Tells `onRestart` of the restart that was last allowed, and gives the delay before it. */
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
