// `key`, `weigh` and `pick` only look at an item. So when one of them fails the run, the item still has to be dropped.
import { pipeline } from 'millrace';
import { expect, it } from 'vitest';
import { throws } from '../support/async.js';

const boom = new Error('boom');
const name = 'looks';

it.each(
  Object.entries({
    key: (items) => items.forEach(() => {}, { key: throws(boom), name }),
    weigh: (items) => items.batch({ maxWeight: 5, weigh: throws(boom), name }).toArray(),
    pick: (items) => items.route(throws(boom), { all: (branch) => branch.toArray() }, { name }),
  }),
)('counts a throw from %s as a failure, and gives the item to onDrop', async (_, run) => {
  const dropped: unknown[] = [];
  const items = pipeline(['a'], { onDrop: (item) => dropped.push(item) });
  await expect(run(items)).rejects.toBe(boom);
  expect(dropped).toEqual(['a']);
  expect(items.stats().stages.find((stage) => stage.name === name)).toMatchObject({ failed: 1, dropped: 1 });
});
