// The log behind a sliding window, as a queue with the oldest first. A *spend* is the weight that one call has used.
//
// Invariants:
// - Each spend carries a running total, so a question about the window is a subtraction or a binary search.
// - A spend that is refunded in full is removed, so the limit bounds the number of spends in the window.

interface Spend {
  readonly time: number;
  /** The weight that is left after refunds. */
  weight: number;
  /** The weight of this spend and of all the earlier spends in the array, including those that have expired. */
  runningTotal: number;
  /** Whether a refund has been matched to this spend. Each spend expects at most one. */
  isRefunded: boolean;
}

export class SlidingWindowLog {
  #spends: Spend[] = [];
  /** The spends before this index have expired. */
  #head = 0;
  /**
   * A program may refund part of every call, and each search for a match would then pass all the refunded spends.
   * So the search starts at this index. Every spend before it has expired or has had its refund.
   */
  #matchFrom = 0;

  /** The number of spends that are stored, including expired spends that have yet to be dropped. */
  get size(): number {
    return this.#spends.length;
  }

  /** The weight of the spends that `expire` has not forgotten. */
  get total(): number {
    return this.#weightFrom(this.#head);
  }

  add(time: number, weight: number, isRefunded: boolean): void {
    if (weight === 0) return;
    this.#spends.push({ time, weight, runningTotal: this.#weightBefore(this.size) + weight, isRefunded });
  }

  /** Forgets the spends that are at least `age` milliseconds old at `time`. */
  expire(age: number, time: number): void {
    while (this.#head < this.size && this.#at(this.#head).time + age <= time) this.#head++;
    // Removing from the front of an array moves all the rest, so we wait until more than half has expired.
    if (this.#head > this.size / 2) this.#compact();
  }

  /** The weight of the spends that are less than `age` milliseconds old at `time`. */
  weightYoungerThan(age: number, time: number): number {
    return this.#weightFrom(this.#search((spend) => spend.time + age > time));
  }

  /** Takes the oldest spends until they add up to `weight`, and returns the time of the last. `weight` is 1 to `total`. */
  timeOfOldest(weight: number): number {
    // Huge totals are rounded, which could put the target beyond the last spend.
    const target = Math.min(this.#weightBefore(this.#head) + weight, this.#weightBefore(this.size));
    return this.#at(this.#search((spend) => spend.runningTotal >= target)).time;
  }

  /** Takes `weight` off the oldest spend that has had no refund and is large enough. Returns false if there is none. */
  tryMatchRefund(weight: number): boolean {
    this.#matchFrom = Math.max(this.#matchFrom, this.#head);
    while (this.#matchFrom < this.size && this.#at(this.#matchFrom).isRefunded) this.#matchFrom++;
    return this.#refundOldest(
      this.#matchFrom,
      weight,
      (spend) => !spend.isRefunded && spend.weight >= weight,
    );
  }

  /**
   * For a refund that `tryMatchRefund` could not place. Takes `weight` off the oldest spend that is large enough, or
   * else off several spends, oldest first. Returns how much was taken off.
   */
  refundUnmatched(weight: number): number {
    // When refunds come out of order, an earlier refund may have taken the spend that this refund belongs to. The
    // earlier refund's own spend is then still unmatched, and every later refund would be matched to a spend that is
    // too old. So we mark one spend as refunded, which keeps the refunds and the spends in step.
    this.tryMatchRefund(0);
    if (this.#refundOldest(this.#head, weight, (spend) => spend.weight >= weight)) return weight;
    let taken = 0;
    while (taken < weight && this.#head < this.size) {
      const spend = this.#at(this.#head);
      const part = Math.min(weight - taken, spend.weight);
      taken += part;
      // A spend at the head that is refunded in full can leave the window as if it had expired.
      if (part === spend.weight) this.#head++;
      else this.#refund(this.#head, part);
    }
    return taken;
  }

  #refundOldest(from: number, weight: number, fits: (spend: Spend) => boolean): boolean {
    let index = from;
    while (index < this.size && !fits(this.#at(index))) index++;
    if (index === this.size) return false;
    this.#refund(index, weight);
    return true;
  }

  #refund(index: number, weight: number): void {
    const spend = this.#at(index);
    spend.weight -= weight;
    spend.isRefunded = true;
    for (let later = index; later < this.size; later++) this.#at(later).runningTotal -= weight;
    if (spend.weight > 0) return;
    this.#spends.splice(index, 1);
    if (index < this.#matchFrom) this.#matchFrom--;
  }

  /** Drops the expired spends. The running totals start again from zero, or in time they would lose precision. */
  #compact(): void {
    this.#spends = this.#spends.slice(this.#head);
    this.#head = this.#matchFrom = 0;
    let runningTotal = 0;
    for (const spend of this.#spends) {
      runningTotal += spend.weight;
      spend.runningTotal = runningTotal;
    }
  }

  /** The index of the first spend in the window that passes `test`, or `size`. All later spends must pass too. */
  #search(test: (spend: Spend) => boolean): number {
    let low = this.#head;
    let high = this.size;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (test(this.#at(middle))) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  #weightBefore(index: number): number {
    return index === 0 ? 0 : this.#at(index - 1).runningTotal;
  }

  #weightFrom(index: number): number {
    return this.#weightBefore(this.size) - this.#weightBefore(index);
  }

  #at(index: number): Spend {
    return this.#spends[index] as Spend;
  }
}
