// The two ways to count what a limiter has spent. Times are as `now` gives them, and never go back.
import { Ring } from '../core/ring.js';

export interface Meter {
  /** What is spent at `time`, which may lie ahead. */
  spentAt(time: number): number;
  /** From when no more than `most` is spent. It is `-Infinity` if that needs no time to pass. */
  timeOf(most: number): number;
  /** What would be spent at `later`, after spending `weight` at `time`. */
  spentAfter(weight: number, time: number, later: number): number;
  spend(weight: number, time: number): void;
  /** Gives how much of `weight` was there to refund. */
  refund(weight: number, time: number): number;
  update(limit: number, interval: number, time: number): void;
}

/** Each spend counts in full for `interval`, which is what keeps every sliding window within the limit. */
export class SlidingWindow implements Meter {
  #interval: number;
  /** Oldest first. Each has the running total, so that a sum over time is one search. */
  readonly #spends = new Ring<{ readonly at: number; total: number }>();
  #total = 0;
  /** The part of the total that has been refunded, or whose record has gone. */
  #returned = 0;

  constructor(interval: number) {
    this.#interval = interval;
  }

  spentAt(time: number): number {
    const over = this.#count((spend) => spend.at + this.#interval <= time);
    return this.#total - Math.max(this.#returned, over > 0 ? this.#spends.at(over - 1).total : 0);
  }

  timeOf(most: number): number {
    const needed = this.#total - most;
    if (needed <= this.#returned) return -Infinity;
    return this.#spends.at(this.#count((spend) => spend.total < needed)).at + this.#interval;
  }

  spentAfter(weight: number, time: number, later: number): number {
    return this.spentAt(later) + (time + this.#interval > later ? weight : 0);
  }

  spend(weight: number, time: number): void {
    this.#forget(time);
    const spends = this.#spends;
    this.#total += weight;
    if (spends.size > 0 && spends.at(spends.size - 1).at === time)
      spends.at(spends.size - 1).total = this.#total;
    else spends.push({ at: time, total: this.#total });
  }

  /** It comes off the oldest spends. Whichever one was too high, that never counts less than was really used. */
  refund(weight: number, time: number): number {
    this.#forget(time);
    const refunded = Math.min(weight, this.#total - this.#returned);
    this.#returned += refunded;
    return refunded;
  }

  update(_limit: number, interval: number, time: number): void {
    this.#forget(time);
    this.#interval = interval;
  }

  #forget(time: number): void {
    const spends = this.#spends;
    // One that is refunded goes too, so that the limit bounds the records.
    while (
      spends.size > 0 &&
      (spends.at(0).at + this.#interval <= time || spends.at(0).total <= this.#returned)
    ) {
      this.#returned = Math.max(this.#returned, spends.shift().total);
    }
    if (spends.size === 0) this.#total = this.#returned = 0;
  }

  /** How many of the spends pass `test`, which holds for the oldest ones only. */
  #count(test: (spend: { at: number; total: number }) => boolean): number {
    let [low, high] = [0, this.#spends.size];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (test(this.#spends.at(middle))) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

/** What is spent drains away evenly, `limit` in each `interval`. */
export class TokenBucket implements Meter {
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
