// The two ways to count what a limiter has spent: a sliding window and a token bucket.
// All times are as `now` returns them. The `time` of one change is never before that of an earlier change.
import { SlidingWindowLog } from './sliding-window-log.js';

export interface Usage {
  /** How much spent weight still counts at `time`, which may be in the future. */
  spentAt(time: number): number;
  /** The time at which the spent weight falls to `maxSpent`. It is `-Infinity` if no time has to pass for that. */
  fallsTo(maxSpent: number): number;
  /** What `spentAt(later)` would be, if `weight` were spent at `time`. */
  spentAfter(weight: number, time: number, later: number): number;
  /** `isRefunded` means that the call has had its refund already, so no later refund belongs to this spend. */
  spend(weight: number, time: number, isRefunded: boolean): void;
  /** Takes up to `weight`, which may be `Infinity`, off what is spent. Returns how much was taken off. */
  refund(weight: number, time: number): number;
  update(limit: number, interval: number, time: number): void;
}

/** Each spend counts in full for `interval`. So no period of that length can contain more than the limit. */
export class SlidingWindow implements Usage {
  #interval: number;
  readonly #spends = new SlidingWindowLog();

  constructor(interval: number) {
    this.#interval = interval;
  }

  spentAt(time: number): number {
    return this.#spends.weightYoungerThan(this.#interval, time);
  }

  fallsTo(maxSpent: number): number {
    const excess = this.#spends.total - maxSpent;
    return excess > 0 ? this.#spends.timeOfOldest(excess) + this.#interval : -Infinity;
  }

  spentAfter(weight: number, time: number, later: number): number {
    return this.spentAt(later) + (time + this.#interval > later ? weight : 0);
  }

  spend(weight: number, time: number, isRefunded: boolean): void {
    this.#spends.expire(this.#interval, time);
    this.#spends.add(time, weight, isRefunded);
  }

  /** Refunds `weight` and returns true, if there is a spend that is large enough and has had no refund. */
  tryMatchRefund(weight: number, time: number): boolean {
    this.#spends.expire(this.#interval, time);
    return this.#spends.tryMatchRefund(weight);
  }

  refund(weight: number, time: number): number {
    this.#spends.expire(this.#interval, time);
    return this.#spends.refundUnmatched(weight);
  }

  update(_limit: number, interval: number, time: number): void {
    this.#spends.expire(this.#interval, time);
    this.#interval = interval;
  }
}

/** The spent weight drains away evenly, at `limit` in each `interval`. */
export class TokenBucket implements Usage {
  #limit: number;
  #interval: number;
  /** The weight that was spent at the time `#changedAt`. */
  #spent = 0;
  #changedAt = -Infinity;

  constructor(limit: number, interval: number) {
    this.#limit = limit;
    this.#interval = interval;
  }

  spentAt(time: number): number {
    return this.#leftAfter(this.#spent, time - this.#changedAt);
  }

  fallsTo(maxSpent: number): number {
    if (this.#spent <= maxSpent || this.#limit === Infinity) return -Infinity;
    return this.#changedAt + scale(this.#spent - maxSpent, this.#interval, this.#limit);
  }

  spentAfter(weight: number, time: number, later: number): number {
    return this.#leftAfter(this.spentAt(time) + weight, later - time);
  }

  spend(weight: number, time: number): void {
    this.#spent = this.spentAt(time) + weight;
    this.#changedAt = time;
  }

  refund(weight: number, time: number): number {
    const refunded = Math.min(weight, this.spentAt(time));
    this.spend(-refunded, time);
    return refunded;
  }

  update(limit: number, interval: number, time: number): void {
    // The time until now has to drain at the old rate.
    this.spend(0, time);
    this.#limit = limit;
    this.#interval = interval;
  }

  /** What is left of `spent` after it has drained for `ms`. */
  #leftAfter(spent: number, ms: number): number {
    if (ms === Infinity || this.#limit === Infinity) return 0;
    return Math.max(0, spent - scale(ms, this.#limit, this.#interval));
  }
}

/**
 * Returns `value * numerator / denominator`. Multiplying first keeps a whole result exact. But with a huge limit or
 * interval the product overflows, and then we divide first.
 */
function scale(value: number, numerator: number, denominator: number): number {
  const product = value * numerator;
  return product === Infinity ? value * (numerator / denominator) : product / denominator;
}
