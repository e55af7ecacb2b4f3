import { fromCallback, pipeline, track } from 'millrace';
import { expect, it, vi } from 'vitest';
import { flush, gate, microtasks, range, spendSlice, track as watch, useFakeTime } from '../support/async.js';
import { counter, trackedSource } from '../support/sources.js';

useFakeTime();

it.each(['onSettled', 'onCheckpoint'])('refuses an %s that is not a function, by name', (name) => {
  expect(() => track([], { [name]: 1 })).toThrow(`${name} must be a function`);
});

it('settles a run only after every async onSettled', async () => {
  const gates = [gate(), gate()];
  const run = watch(pipeline(track([0, 1], { onSettled: (n) => gates[n]!.promise })).toArray());
  for (const { open } of gates) {
    await flush();
    expect(run.status).toBe('pending');
    open();
  }
  await flush();
  expect(run.value).toEqual([0, 1]);
});

it('makes a checkpoint once an async onSettled has returned', async () => {
  const saved = gate();
  const onCheckpoint = vi.fn();
  const run = pipeline(track(['a'], { onSettled: () => saved.promise, onCheckpoint })).toArray();
  await flush();
  expect(onCheckpoint).not.toHaveBeenCalled();
  saved.open();
  await run;
  expect(onCheckpoint.mock.calls).toEqual([['a', 0]]);
});

it.each([0, 30])('lets the source run 16 items past a slow checkpoint at %i', async (slow) => {
  const saved = gate();
  const source = counter('sync', 60);
  const items = track(source, { onCheckpoint: (_, index) => (index === slow ? saved.promise : undefined) });
  const run = pipeline(items).forEach(() => microtasks(5));
  await flush();
  expect(source.pulled).toBe(slow + 1 + 16);
  saved.open();
  await run;
});

it('yields to the event loop between calls of onSettled once the time slice is used up', async () => {
  const settled: number[] = [];
  const first = gate();
  const onSettled = (n: number) => {
    if (settled.push(n) > 1) return;
    spendSlice();
    first.open();
  };
  const run = pipeline(track(range(3), { onSettled }))
    .batch({ size: 3 })
    .toArray();
  await first.promise;
  await microtasks(20);
  expect(settled).toEqual([0]);
  await run;
  expect(settled).toEqual([0, 1, 2]);
});

it('settles the item from an earlier next() as done when a pipeline takes over the source', async () => {
  const { items, settled } = trackedSource(['header', 'row']);
  await items.next();
  const run = watch(pipeline(items).toArray());
  await flush();
  expect([run.value, settled]).toEqual([['row'], ['header done', 'row done']]);
});

it('says why the item at which a loop broke is unfinished', async () => {
  const onSettled = vi.fn();
  for await (const _ of track(['a'], { onSettled })) break;
  expect(onSettled.mock.calls).toMatchObject([
    ['a', { status: 'unfinished', error: { name: 'AbortError', message: 'track has ended' } }],
  ]);
});

it('settles an item that the source dropped as unfinished', async () => {
  const controller = new AbortController();
  const onSettled = vi.fn();
  const source = fromCallback<string>((push) => ['a', 'b'].forEach(push), { signal: controller.signal });
  const items = track(source, { onSettled });
  await items.next();
  controller.abort('stop');
  await expect(items.next()).rejects.toBe('stop');
  expect(Object.fromEntries(onSettled.mock.calls)).toMatchObject({
    a: { status: 'done' },
    b: { status: 'unfinished', error: { message: 'the source dropped the item' } },
  });
});
