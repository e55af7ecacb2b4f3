// The two ways to count what a limiter has spent. Times are as `now` gives them, and never go back.
import { Spends } from './sliding-window.js';

export interface Usage {
  /** What is spent at `time`, which may lie ahead. */
  spentAt(time: number): number;
  /** From when no more than `most` is spent. It is `-Infinity` if that needs no time to pass. */
  timeOf(most: number): number;
  /** What would be spent at `later`, after spending `weight` at `time`. */
  spentAfter(weight: number, time: number, later: number): number;
  /** `refunded` means that it has had its refund already. */
  spend(weight: number, time: number, refunded: boolean): void;
  /** Gives how much of `weight` was there to refund. */
  refund(weight: number, time: number): number;
  update(limit: number, interval: number, time: number): void;
}

/** Each spend counts in full for `interval`, which is what keeps every sliding window within the limit. */
export class SlidingWindow implements Usage {
  #interval: number;
  readonly #spends = new Spends();

  constructor(interval: number) {
    this.#interval = interval;
  }

  spentAt(time: number): number {
    return this.#spends.youngerThan(this.#interval, time);
  }

  timeOf(most: number): number {
    const excess = this.#spends.total - most;
    return excess > 0 ? this.#spends.timeOf(excess) + this.#interval : -Infinity;
  }

  spentAfter(weight: number, time: number, later: number): number {
    return this.spentAt(later) + (time + this.#interval > later ? weight : 0);
  }

  spend(weight: number, time: number, refunded: boolean): void {
    this.#spends.expire(this.#interval, time);
    this.#spends.add(time, weight, refunded);
  }

  /** Refunds `weight` only if a spend that has had no refund is large enough. */
  match(weight: number, time: number): boolean {
    this.#spends.expire(this.#interval, time);
    return this.#spends.match(weight);
  }

  refund(weight: number, time: number): number {
    this.#spends.expire(this.#interval, time);
    return this.#spends.spill(weight);
  }

  update(_limit: number, interval: number, time: number): void {
    this.#spends.expire(this.#interval, time);
    this.#interval = interval;
  }
}

/** What is spent drains away evenly, `limit` in each `interval`. */
export class TokenBucket implements Usage {
  #limit: number;
  #interval: number;
  #spent = 0;
  #since = -Infinity;

  constructor(limit: number, interval: number) {
    this.#limit = limit;
    this.#interval = interval;
  }

  spentAt(time: number): number {
    return this.#drain(this.#spent, time - this.#since);
  }

  timeOf(most: number): number {
    if (this.#spent <= most || this.#limit === Infinity) return -Infinity;
    return this.#since + ((this.#spent - most) * this.#interval) / this.#limit;
  }

  spentAfter(weight: number, time: number, later: number): number {
    return this.#drain(this.spentAt(time) + weight, later - time);
  }

  spend(weight: number, time: number): void {
    this.#spent = this.spentAt(time) + weight;
    this.#since = time;
  }

  refund(weight: number, time: number): number {
    const refunded = Math.min(weight, this.spentAt(time));
    this.spend(-refunded, time);
    return refunded;
  }

  update(limit: number, interval: number, time: number): void {
    this.spend(0, time);
    this.#limit = limit;
    this.#interval = interval;
  }

  #drain(spent: number, ms: number): number {
    if (ms === Infinity || this.#limit === Infinity) return 0;
    return Math.max(0, spent - (ms * this.#limit) / this.#interval);
  }
}
