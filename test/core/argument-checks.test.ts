// Arguments that have part of the right shape, and the bounds of weights.
import { Channel, scope } from 'millrace';
import { expect, it } from 'vitest';
import { readWeighing } from '../../src/core/weight.js';

it('a signal must have addEventListener', async () => {
  const signal = { aborted: false } as AbortSignal;
  await expect(new Channel().receive({ signal })).rejects.toThrow(
    new TypeError('signal must be an AbortSignal, got an object'),
  );
});

it("a resource's disposer must be a function", async () => {
  const resource = { [Symbol.dispose]: true } as unknown as Disposable;
  await expect(scope((s) => s.own(resource))).rejects.toThrow(
    new TypeError('resource must be disposable, got an object'),
  );
});

it('a batch has no weight limit by default', () => {
  expect(readWeighing({}).maxWeight).toBe(Infinity);
});

it('weigh must be a function', () => {
  expect(() => readWeighing({ maxWeight: 1, weigh: 1 as never })).toThrow(
    new TypeError('weigh must be a function, got 1'),
  );
});

it.each([0, -1, NaN])('maxWeight cannot be %d', (maxWeight) => {
  expect(() => readWeighing({ maxWeight, weigh: Number })).toThrow(
    new RangeError(`maxWeight must be a number above 0, got ${maxWeight}`),
  );
});

it.each([-1, Infinity, NaN])('an item cannot weigh %d', (weight) => {
  const { weigh } = readWeighing({ maxWeight: 1, weigh: Number });
  expect(() => weigh!(weight)).toThrow(
    new RangeError(`the result of weigh must be a finite number, 0 or more, got ${weight}`),
  );
});
