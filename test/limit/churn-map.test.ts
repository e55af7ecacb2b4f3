import { expect, it, vi } from 'vitest';
import { ChurnMap } from '../../src/limit/churn-map.js';

it('keeps its entries, in order, while many others come and go', () => {
  const map = new ChurnMap<unknown, string>();
  const kept = [{}, NaN, 'a'];
  kept.forEach((key, index) => map.set(key, `kept ${index}`));
  for (let i = 0; i < 5000; i++) {
    map.set(i, 'passing');
    map.delete(i - 1);
  }
  expect(map.size).toBe(4);
  expect(kept.map((key) => map.get(key))).toEqual(['kept 0', 'kept 1', 'kept 2']);
  expect(map.values()).toEqual(['kept 0', 'kept 1', 'kept 2', 'passing']);
  expect(map.get(4998)).toBeUndefined();
});

it.each([
  [0, 4],
  [400, 1],
])('copies itself more seldom as it grows: with %i entries, %i times in 5,000 deletions', (size, copies) => {
  const map = new ChurnMap<number, number>();
  for (let key = 0; key < size; key++) map.set(key, key);
  const copy = vi.spyOn(Map.prototype as any, Symbol.iterator as any);
  for (let i = 0; i < 5000; i++) map.delete(-1);
  const made = copy.mock.calls.length;
  copy.mockRestore();
  expect(made).toBe(copies);
});
