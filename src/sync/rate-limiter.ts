import { checkChoice, checkCount, checkDuration, checkPeriod, labelOf, nameIn } from '../core/arguments.js';
import type { Task } from '../core/context.js';
import type { NameOptions } from '../core/options.js';
import { notOurs, tag } from '../core/tag.js';
import type { WeightOptions } from './admission.js';
import { RateWindow } from './rate-window.js';

/** A rate: `limit` starts in any `interval`. */
export interface RateLimiterOptions extends NameOptions {
  /** The most starts in any window, a whole number of at least 1. */
  limit: number;
  /** The length of the window, in milliseconds. */
  interval: number;
  /**
   * From when a task of `run` counts for `interval`: its `'start'` (the default), or its `'finish'`, which makes
   * the limit hold as a server sees it, whatever the network's delays. `acquire` always counts from its grant.
   */
  countFrom?: 'start' | 'finish' | undefined;
}

/** A snapshot of a rate limiter. */
export interface RateLimiterStats {
  /** The most starts in any window. */
  limit: number;
  /** What is left of the limit now, leaving aside a `pauseFor`. */
  available: number;
  /** Milliseconds left of a `pauseFor`. */
  pausedFor: number;
  /** Blocked callers. */
  waiting: number;
}

/** Checks a `rateLimiter` option, and gives the state behind it. */
export let windowOf: (limiter: RateLimiter | undefined) => RateWindow | undefined;

/** Limits how often work starts. No sliding window of `interval` ever holds more than `limit` starts. */
export class RateLimiter implements Disposable {
  readonly #window: RateWindow;

  constructor(options: RateLimiterOptions) {
    this.#window = new RateWindow(
      labelOf(nameIn(options), 'RateLimiter'),
      checkCount('limit', options?.limit, 1),
      checkPeriod('interval', options.interval),
      checkChoice('countFrom', options.countFrom, ['start', 'finish']) === 'finish',
    );
  }

  static {
    tag(this, 'RateLimiter');
    windowOf = (limiter: RateLimiter | undefined): RateWindow | undefined => {
      if (limiter === undefined) return undefined;
      if (!(limiter instanceof RateLimiter))
        throw notOurs('rateLimiter', 'a RateLimiter', limiter, 'RateLimiter');
      return limiter.#window;
    };
  }

  /**
   * Waits until `weight` more starts fit in the window, and spends them.
   *
   * Cancel safety: if it rejects, nothing was spent.
   */
  acquire(options?: WeightOptions): Promise<void> {
    return this.#window.acquire(options, options?.weight);
  }

  /** Spends `weight` only if it fits now, nobody waits, and the limiter is not disposed. */
  tryAcquire(weight?: number): boolean {
    return this.#window.tryAcquire(weight);
  }

  /**
   * Runs `task` when it fits in the window.
   *
   * Cancel safety: the caller is rejected at once. A task that has not started never does, and spends nothing.
   * A running one has its signal aborted.
   */
  run<T>(task: Task<T>, options?: WeightOptions): Promise<T> {
    return this.#window.run('run', task, options, options?.weight);
  }

  /** Admits nobody for `ms`, as a server's Retry-After asks. It never shortens an earlier pause. */
  pauseFor(ms: number): void {
    this.#window.pauseFor(checkDuration('ms', ms));
  }

  /** A snapshot of the window and the blocked callers. */
  stats(): RateLimiterStats {
    const { total, usedNow, pausedFor, waiters } = this.#window;
    return { limit: total, available: total - usedNow, pausedFor, waiting: waiters.size };
  }

  /** Rejects waiters and later calls with `StoppedError`. Running tasks finish. */
  [Symbol.dispose](): void {
    this.#window.dispose();
  }
}
