import { mapAll, pipeline, type StageContext } from 'millrace';
import { describe, expect, it } from 'vitest';

it('refuses an async key, which would give every item a key of its own', async () => {
  const run = mapAll(['a', 'a'], String, { concurrency: 2, key: async (item) => item });
  await expect(run).rejects.toThrow(/^the result of key must be a key/);
});

it("starts flatMap's generator in the step that calls its function, so that no abort can come between", async () => {
  const controller = new AbortController();
  const [read, accounted]: [number[], unknown[]] = [[], []];
  function* source() {
    for (let item = 0; ; item++) {
      read.push(item);
      yield item;
    }
  }
  // A default parameter runs when the generator is created. This default uses up the time slice, and aborts
  // the run in the next microtask.
  function spendSlice() {
    for (const end = performance.now() + 6; performance.now() < end;) continue;
    queueMicrotask(() => controller.abort());
  }
  const run = pipeline(source(), { signal: controller.signal, onDrop: (item) => accounted.push(item) })
    .flatMap(function* (item, _context, _spent = spendSlice()) {
      accounted.push(item);
      yield* [];
    })
    .toArray();
  await expect(run).rejects.toThrow('aborted');
  expect(accounted).toEqual(read);
});

describe('a synchronous call', () => {
  it('sees its signal abort as soon as it stops the run', async () => {
    const controller = new AbortController();
    const seen: boolean[] = [];
    const run = pipeline([1], { signal: controller.signal }).forEach((_item, { signal }) => {
      controller.abort();
      seen.push(signal.aborted);
    });
    await expect(run).rejects.toThrow('aborted');
    expect(seen).toEqual([true]);
  });

  it('has its signal aborted by a later failure, even if it reads that signal only afterwards', async () => {
    const contexts: StageContext[] = [];
    const run = pipeline([1])
      .map((_item, context) => contexts.push(context))
      .forEach(() => Promise.reject(new Error('failed')));
    await expect(run).rejects.toThrow('failed');
    expect(contexts.map(({ signal }) => signal.aborted)).toEqual([true]);
  });

  it('is numbered in one sequence with the calls that had to wait', async () => {
    const indexes = await mapAll([1, 2, 3, 4], (item, { index }) =>
      item === 2 ? Promise.resolve(index) : index,
    );
    expect(indexes).toEqual([0, 1, 2, 3]);
  });
});
