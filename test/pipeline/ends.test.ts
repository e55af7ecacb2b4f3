import { Channel, pipeline } from 'millrace';
import { expect, it } from 'vitest';
import { advance, flush, gate, range, spendSlice, track, useFakeTime } from '../support/async.js';

useFakeTime();

it('has the toStringTag Pipeline', () => {
  expect(Object.prototype.toString.call(pipeline([]))).toBe('[object Pipeline]');
});

it('names the argument of reduce or route that is not a function', async () => {
  await expect(pipeline([]).reduce(1 as never, 0)).rejects.toThrow('fn must be a function, got 1');
  await expect(pipeline([]).route(1 as never, {})).rejects.toThrow('pick must be a function, got 1');
});

it('yields to the event loop while toArray collects a long backlog of finished items', async () => {
  const first = gate();
  const items = pipeline(range(1100)).map((n) => (n === 0 ? first.promise.then(spendSlice) : n), {
    concurrency: 2,
    window: Infinity,
  });
  const run = items.toArray();
  await flush();
  first.open();
  for (let count = 0; count < 20; count++) await Promise.resolve();
  expect(items.stats().stages[1]!.emitted).toBeLessThan(1100);
  expect(await run).toHaveLength(1100);
});

it("aborts the calls for a loop's current item when the run times out", async () => {
  const signals: AbortSignal[] = [];
  const items = pipeline([0, 1], { timeout: 5 }).tap((_, { signal }) => signals.push(signal));
  const iterator = items[Symbol.asyncIterator]();
  await iterator.next();
  await advance(5);
  expect(signals[0]!.reason.name).toBe('TimeoutError');
  await expect(iterator.next()).rejects.toBe(signals[0]!.reason);
});

it('rejects the pending pull of a loop when the run times out', async () => {
  const pull = track(pipeline(new Channel(), { timeout: 5 })[Symbol.asyncIterator]().next());
  await advance(5);
  expect(pull.error.name).toBe('TimeoutError');
});
