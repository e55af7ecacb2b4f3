// The options that give a weight to a call, or to the items of a batch.
import { checkFunction, checkNumber } from './arguments.js';
import type { WaitOptions } from './options.js';

/** The options of a call that can take more than one unit of a limit. */
export interface WeightOptions extends WaitOptions {
  /**
   * How many units of the limit the call takes. It must be a whole number of at least 1. A weight above the
   * limit could never be granted, so it is refused with a `RangeError`.
   *
   * @defaultValue 1
   */
  weight?: number | undefined;
}

export function checkWeight(weight: unknown, name = 'weight'): number {
  return weight === undefined ? 1 : checkNumber(name, weight, 'an integer of at least 1', isPositiveInteger);
}

/** The error for a weight that could never be granted. `limitName` is what the object's users call `max`. */
export function tooHeavy(weight: number, max: number, label: string, limitName = 'limit'): RangeError {
  return new RangeError(`weight must be at most ${max}, the ${limitName} of ${label}, got ${weight}`);
}

/** The checked `maxWeight` and `weigh` options of a batch. */
export interface Weighing {
  readonly maxWeight: number;
  /** The user's `weigh`, wrapped so that it throws if the result is not a valid weight. */
  readonly weigh: ((item: unknown) => number) | undefined;
}

/** Checks the two options that limit the weight of a batch. They must be given together or not at all. */
export function readWeighing(
  options: { maxWeight?: number | undefined; weigh?: Weighing['weigh'] } | undefined,
): Weighing {
  const { maxWeight, weigh } = options ?? {};
  if (maxWeight === undefined && weigh === undefined) return { maxWeight: Infinity, weigh };
  if (weigh === undefined)
    throw new TypeError('maxWeight needs weigh, a function that gives the weight of one item');
  checkFunction('weigh', weigh);
  if (maxWeight === undefined) throw new TypeError('weigh has no effect without maxWeight');
  return {
    maxWeight: checkNumber('maxWeight', maxWeight, 'a number above 0', (n) => n > 0),
    weigh: (item) =>
      checkNumber('the result of weigh', weigh(item), 'a finite number, 0 or more', isFiniteAndNotNegative),
  };
}

function isFiniteAndNotNegative(value: number): boolean {
  return value >= 0 && value < Infinity;
}

function isPositiveInteger(value: number): boolean {
  return Number.isInteger(value) && value >= 1;
}
