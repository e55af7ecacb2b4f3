import { checkChoice, checkCount, checkPeriod } from '../../core/arguments.js';
import { tooHeavy } from '../../core/weight.js';

/** Describes a rate, for a {@link RateLimiter} or for each key of a {@link KeyedLimiter}. */
export interface RateOptions {
  /**
   * The most calls that may start in any period of `interval` milliseconds: a whole number of at least 1.
   *
   * A call with a `weight` counts as that many calls. With `burst`, this is instead the number of tokens that
   * the bucket regains in each `interval`.
   */
  limit: number;
  /** The length of the period that `limit` applies to, in milliseconds. It must be above 0. */
  interval: number;
  /**
   * Makes the limiter a token bucket that holds this many tokens.
   *
   * The bucket starts full, each call takes a token, and `limit` tokens come back evenly over each
   * `interval`. So up to `burst` calls start at once, and the rest follow at a steady rate. One `interval`
   * may then contain as many as `limit + burst` starts.
   *
   * With `burst: 1`, starts are evenly spaced. Timers count whole milliseconds, so that allows at most about
   * 1,000 starts a second.
   *
   * @defaultValue None, so the limiter uses a sliding window.
   */
  burst?: number | undefined;
  /**
   * Whether a task counts against the limit until `interval` after its start, or after its finish.
   *
   * A request reaches its server some time after it starts, and that delay varies. So with `'start'`, the
   * server may see more than `limit` requests in one `interval`. With `'finish'`, a task counts while it runs
   * and for `interval` afterwards, so the limit also holds as the server sees it. In a token bucket, a task's
   * tokens then begin to refill only when the task ends.
   *
   * `acquire`, `tryAcquire` and `acquireAll` cannot tell when your work finishes, so they always count from
   * the moment at which they succeed. Use `run` or a `rateLimiter` option with `'finish'`.
   *
   * @defaultValue `'start'`
   */
  countFrom?: 'start' | 'finish' | undefined;
}

/** Checks the options, and returns a copy. In an error message, `prefix` goes before the name of the option. */
export function readRateOptions(options: RateOptions, prefix = ''): RateOptions {
  return {
    limit: checkCount(`${prefix}limit`, options?.limit, 1),
    interval: checkPeriod(`${prefix}interval`, options.interval),
    burst: options.burst === undefined ? undefined : checkCount(`${prefix}burst`, options.burst, 1),
    countFrom: checkChoice(`${prefix}countFrom`, options.countFrom, ['start', 'finish']),
  };
}

/** Returns `weight`, or throws if a limiter with this rate could never grant that much at once. */
export function checkRateWeight(weight: number, rate: RateOptions, label: string): number {
  if (weight > (rate.burst ?? rate.limit)) throw tooHeavyFor(weight, rate, label);
  // A limit may be `Infinity`. But a larger weight than this would round the other weights away when we add them up,
  // or even make the sum `Infinity`, from which nothing can be subtracted again.
  if (weight > Number.MAX_SAFE_INTEGER) {
    throw tooHeavy(weight, Number.MAX_SAFE_INTEGER, label, 'largest countable weight');
  }
  return weight;
}

export function tooHeavyFor(weight: number, { limit, burst }: RateOptions, label: string): RangeError {
  return tooHeavy(weight, burst ?? limit, label, burst === undefined ? 'limit' : 'burst');
}
