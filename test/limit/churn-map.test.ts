import { expect, it } from 'vitest';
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
