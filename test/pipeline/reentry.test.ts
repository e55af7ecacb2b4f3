// A pipeline's own callbacks may call `next` on its iterator.
import { pipeline } from 'millrace';
import { expect, it } from 'vitest';
import { flush, manual, range, track } from '../support/async.js';

it('answers a `next` made by the source', async () => {
  let nested;
  function* source() {
    nested = track(iterator.next());
    yield* range(3);
  }
  const items = pipeline(source()).map((n) => n);
  const iterator = items[Symbol.asyncIterator]();
  const outer = track(iterator.next());
  await flush();
  expect([outer.value, nested.value]).toEqual([
    { value: 0, done: false },
    { value: 1, done: false },
  ]);
});

it('keeps to the concurrency when `key` calls `next`', async () => {
  const { fn, calls, inputs } = manual<number>();
  const key = (n: number) => (void iterator.next(), n);
  const iterator = pipeline(range(9)).map(fn, { concurrency: 2, key })[Symbol.asyncIterator]();
  void iterator.next();
  await flush();
  expect(inputs()).toEqual([0, 1]);
  calls[0]!.open();
  await flush();
  expect(inputs()).toEqual([0, 1, 2]);
});
