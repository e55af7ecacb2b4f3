// The spends in a sliding window, oldest first, as the leaves of a tree. Invariants:
// - Node `n` has the children `2n` and `2n + 1`, and sums up the leaves below it. So a search or a change is O(log n).
// - A spend of which nothing is left goes at the next rebuild, so the limit bounds the records.

export class Spends {
  /** The time of each record. */
  #times: number[] = [];
  /** The records before this one have expired. */
  #head = 0;
  /** The number of leaves, a power of two, and so the node of the first. */
  #width = 1;
  // For each node: the weight that is left, the most in one spend, and the most in one that has had no refund.
  #sums = [0, 0];
  #largest = [0, 0];
  #untouched = [0, 0];

  get size(): number {
    return this.#times.length;
  }

  get total(): number {
    return this.#sums[1] as number;
  }

  add(time: number, weight: number, refunded: boolean): void {
    if (weight === 0) return;
    if (this.#times.length === this.#width) this.#rebuild();
    this.#set(this.#width + this.#times.push(time) - 1, weight, refunded ? 0 : weight);
  }

  /** Forgets the spends that are `age` old at `time`. */
  expire(age: number, time: number): void {
    const times = this.#times;
    while (this.#head < times.length && (times[this.#head] as number) + age <= time)
      this.#set(this.#width + this.#head++, 0, 0);
  }

  /** The weight of the spends that are less than `age` old at `time`. */
  youngerThan(age: number, time: number): number {
    const times = this.#times;
    let [low, high] = [this.#head, times.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((times[middle] as number) + age <= time) low = middle + 1;
      else high = middle;
    }
    if (low === times.length) return 0;
    let node = this.#width + low;
    let sum = this.#sums[node] as number;
    for (; node > 1; node >>= 1) if (node % 2 === 0) sum += this.#sums[node + 1] as number;
    return sum;
  }

  /** The time of the spend at which the oldest ones add up to `weight`, which is from 1 to the total. */
  timeOf(weight: number): number {
    let node = 1;
    while (node < this.#width) {
      const older = this.#sums[(node *= 2)] as number;
      if (older >= weight) continue;
      weight -= older;
      node++;
    }
    return this.#times[node - this.#width] as number;
  }

  /** Takes `weight` off the oldest spend that has had no refund and is large enough. False if there is none. */
  match(weight: number): boolean {
    return this.#takeWhole(this.#untouched, weight);
  }

  /** For a refund with no match: it comes off the oldest spend that is large enough, or else off several. Gives what it took. */
  spill(weight: number): number {
    // An earlier refund took this one's spend and left its own, on which later ones would fall further and further behind.
    this.match(0);
    if (this.#takeWhole(this.#largest, weight)) return weight;
    let rest = weight;
    while (rest > 0 && this.total > 0) {
      const part = Math.min(rest, this.#sums[this.#oldest(this.#largest, 1)] as number);
      this.#takeWhole(this.#largest, part);
      rest -= part;
    }
    return weight - rest;
  }

  #takeWhole(sizes: number[], weight: number): boolean {
    const least = Math.max(1, weight);
    if ((sizes[1] as number) < least) return false;
    const leaf = this.#oldest(sizes, least);
    this.#set(leaf, (this.#sums[leaf] as number) - weight, 0);
    return true;
  }

  #oldest(sizes: number[], least: number): number {
    let node = 1;
    while (node < this.#width) if ((sizes[(node *= 2)] as number) < least) node++;
    return node;
  }

  #set(leaf: number, weight: number, untouched: number): void {
    const sums = this.#sums;
    const change = weight - (sums[leaf] as number);
    for (let node = leaf; node > 0; node >>= 1) sums[node] = (sums[node] as number) + change;
    setSize(this.#largest, leaf, weight);
    setSize(this.#untouched, leaf, untouched);
  }

  /** Leaves at least half the leaves free, so that its cost is spread over as many spends. */
  #rebuild(): void {
    const [oldTimes, oldSums, oldUntouched, first] = [this.#times, this.#sums, this.#untouched, this.#width];
    let count = 0;
    for (let leaf = first + this.#head; leaf < 2 * first; leaf++) if (oldSums[leaf] !== 0) count++;
    let width = 4;
    while (width < 2 * count) width *= 2;
    const times: number[] = (this.#times = []);
    const sums = (this.#sums = new Array<number>(2 * width).fill(0));
    const largest = (this.#largest = sums.slice());
    const untouched = (this.#untouched = sums.slice());
    for (let old = first + this.#head; old < 2 * first; old++) {
      if (oldSums[old] === 0) continue;
      const leaf = width + times.push(oldTimes[old - first] as number) - 1;
      sums[leaf] = largest[leaf] = oldSums[old] as number;
      untouched[leaf] = oldUntouched[old] as number;
    }
    for (let node = width - 1; node > 0; node--) {
      sums[node] = (sums[2 * node] as number) + (sums[2 * node + 1] as number);
      largest[node] = Math.max(largest[2 * node] as number, largest[2 * node + 1] as number);
      untouched[node] = Math.max(untouched[2 * node] as number, untouched[2 * node + 1] as number);
    }
    this.#width = width;
    this.#head = 0;
  }
}

/** It stops at the first node that does not change, which among equal weights is a near one. */
function setSize(sizes: number[], node: number, size: number): void {
  for (; node > 0 && sizes[node] !== size; node >>= 1) {
    sizes[node] = size;
    size = Math.max(size, sizes[node ^ 1] as number);
  }
}
