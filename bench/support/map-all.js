// What the workloads share that map an array of 1,000 items. One unit of their `count` is a whole array.
import { inOrder } from './checksum.js';
import { numbers } from './loops.js';

export const ITEMS = [...numbers(1000)];
export const concurrency = 8;

export async function increment(item) {
  return item + 1;
}

/** Turns a function that maps `ITEMS` into an entrant's `run(count)`. */
export function repeat(mapItems) {
  return async function run(count) {
    let sum = 0;
    for (let round = 0; round < count; round++) {
      for (const result of await mapItems()) sum = inOrder(sum, result);
    }
    return sum;
  };
}

/** The fields of a workload in which every entrant adds 1 to each item. */
export const perItem = {
  nsPerUnit: ITEMS.length,
  checksum: repeat(() => ITEMS.map((item) => item + 1)),
};
