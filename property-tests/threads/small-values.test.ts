// Checks the encoding of small values in shared memory. Random values are written into random amounts of space, and
// what is read back is compared with `structuredClone`.
import { deepStrictEqual as same } from 'node:assert';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { SmallValues } from '../../src/threads/wire/small-values.js';
import { settings } from '../support/settings.js';

const values = fc.anything({
  key: fc.oneof(fc.constantFrom('a', 'b', '', '1', '__proto__', 'toString'), fc.string({ unit: 'binary' })),
  stringUnit: 'binary',
  maxKeys: 3,
  withBigInt: true,
  withDate: true,
  withNullPrototype: true,
  withSparseArray: true,
});

test('a value is either refused or read back equal to its structured clone, and is never written outside its space', () => {
  let taken = 0;
  fc.assert(
    fc.property(fc.array(fc.tuple(values, fc.integer({ min: 0, max: 120 }))), (records) => {
      const buffer = new SharedArrayBuffer(256);
      const [writer, reader, units] = [
        new SmallValues(buffer),
        new SmallValues(buffer),
        new Uint16Array(buffer),
      ];
      for (const [value, room] of records) {
        units.fill(9);
        const fits = writer.write(value, 3, 3 + room);
        same(new Set([...units.slice(0, 3), ...units.slice(3 + room)]), new Set([9]));
        if (!fits) continue;
        same(reader.read(3), structuredClone(value));
        if (typeof value === 'object') taken++;
      }
    }),
    settings,
  );
  expect(taken).toBeGreaterThan(0);
});

test('a value that refers to one object twice is refused', () => {
  const [writer, part] = [new SmallValues(new SharedArrayBuffer(256)), {}];
  expect([writer.write([part, part], 0, 128), writer.write([part, {}], 0, 128)]).toEqual([false, true]);
});
