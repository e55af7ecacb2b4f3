// Seeded random numbers. fast-check's generators do not fit here, because a run draws its numbers one at a time.

/** Hashes two 32-bit numbers into one. */
export function mix(a: number, b: number): number {
  let bits = Math.imul(a ^ (a >>> 15), 0x2c1b3c6d) + Math.imul(b + 1, 0x9e3779b1);
  bits = Math.imul(bits ^ (bits >>> 16), 0x7feb352d);
  bits = Math.imul(bits ^ (bits >>> 15), 0x846ca68b);
  return (bits ^ (bits >>> 16)) >>> 0;
}

export class Random {
  readonly #seed: number;
  #drawn = 0;

  /** The same `parts` always give the same numbers, and different `parts` give unrelated numbers. */
  constructor(...parts: number[]) {
    this.#seed = parts.reduce((seed, part) => mix(mix(seed, part | 0), (part / 2 ** 32) | 0), 0);
  }

  /** A fraction from 0 up to, but not including, 1. */
  readonly next = (): number => mix(this.#seed, this.#drawn++) / 2 ** 32;

  below(count: number): number {
    return Math.floor(this.next() * count);
  }

  chance(probability: number): boolean {
    return this.next() < probability;
  }

  among<T>(options: readonly T[]): T {
    return options[this.below(options.length)] as T;
  }
}

/**
 * A series of fractions that covers the range from 0 to 1 evenly, however early the series is cut off. Random fractions
 * would leave gaps. Each member is the one before it plus the golden ratio.
 */
export function spread(index: number, start: number): number {
  return (start + index * 0.618_033_988_749_895) % 1;
}
