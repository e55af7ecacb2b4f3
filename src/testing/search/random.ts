// fast-check's generators are not used here, because a run draws its numbers one at a time, as it goes.

/** Scrambles two 32-bit numbers into one. */
export function mix(a: number, b: number): number {
  let bits = Math.imul(a ^ (a >>> 15), 0x2c1b3c6d) + Math.imul(b + 1, 0x9e3779b1);
  bits = Math.imul(bits ^ (bits >>> 16), 0x7feb352d);
  bits = Math.imul(bits ^ (bits >>> 15), 0x846ca68b);
  return (bits ^ (bits >>> 16)) >>> 0;
}

/** A seeded source of chance. */
export class Chance {
  readonly #seed: number;
  #drawn = 0;

  /** Different `parts` give unrelated numbers. */
  constructor(...parts: number[]) {
    this.#seed = parts.reduce((seed, part) => mix(mix(seed, part | 0), (part / 2 ** 32) | 0), 0);
  }

  /** From 0 up to, and not including, 1. */
  readonly next = (): number => mix(this.#seed, this.#drawn++) / 2 ** 32;

  below(count: number): number {
    return Math.floor(this.next() * count);
  }

  odds(probability: number): boolean {
    return this.next() < probability;
  }

  among<T>(options: readonly T[]): T {
    return options[this.below(options.length)] as T;
  }
}

/** The `index`th of a series of fractions that cover the range from 0 to 1 evenly, however early it is cut off. */
export function spread(index: number, start: number): number {
  return (start + index * 0.618_033_988_749_895) % 1;
}
