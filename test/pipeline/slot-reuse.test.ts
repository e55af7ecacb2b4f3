import { expect, it } from 'vitest';
import { Slots } from '../../src/pipeline/stages/slots.js';
import { range } from '../support/async.js';

const claim = (slots: Slots, items: number[]) => items.map((item) => slots.claim(item, undefined, 'running'));

it('keeps slots in order of arrival, whichever leave', () => {
  const slots = new Slots();
  const taken = claim(slots, range(5));
  for (const index of [2, 0, 4]) slots.release(taken[index]!);
  claim(slots, range(4, 5));
  expect(slots.taken().map(({ item }) => item)).toEqual([1, 3, 5, 6, 7, 8]);
});

it.each([
  [3, 'oldest', 3],
  [3, 'newest', 3],
  [1030, 'oldest', 1024],
  [1030, 'newest', 1024],
])('after a burst of %i that leaves %s first, keeps %i slots for reuse', (count, order, kept) => {
  const slots = new Slots();
  const burst = claim(slots, range(count));
  if (order === 'newest') burst.reverse();
  for (const slot of burst) slots.release(slot);
  const old = new Set(burst);
  expect(claim(slots, range(count)).filter((slot) => old.has(slot)).length).toBe(kept);
  expect(slots.taken().map(({ item }) => item)).toEqual(range(count));
});
