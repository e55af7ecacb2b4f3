import { KeyedLimiter, PauseTokenSource, pipeline, sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  itAtScale,
  manual,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { counter, drops, trackedSource } from '../support/sources.js';

useFakeTime();

const tree = (n: number, { add }) => ([2 * n, 2 * n + 1].filter((child) => child < 16).forEach(add), n);

it('processes added items until none remain, and continues after a skipped item', async () => {
  const visit = async (n: number, context) => (n === 3 ? throws('dead')() : tree(n, context));
  const items = pipeline([1]).expand(visit, { concurrency: 2, onError() {} });
  expect((await items.toArray()).sort((a, b) => a - b)).toEqual([1, 2, 4, 5, 8, 9, 10, 11]);
  expect(items.stats().stages[1]).toMatchObject({ received: 9, emitted: 8, failed: 1, held: 0 });
});

it('counts only the additions of the attempt that succeeded', async () => {
  let tries = 0;
  const visit = (item: string, { add }) => {
    if (item !== 'root') return item;
    add(`from try ${++tries}`);
    return tries === 1 ? throws('flaky')() : tries === 2 ? 'poor' : item;
  };
  const retry = { backoff: 0, retryOnResult: (result) => result === 'poor' };
  expect(await pipeline(['root']).expand(visit, { retry }).toArray()).toEqual(['root', 'from try 3']);
});

it('refuses add after the call has ended, and refuses the ordered option', async () => {
  const [add] = await pipeline([0])
    .expand((_, context) => context.add)
    .toArray();
  expect(() => add!(1)).toThrow('add was called after its call in the stage "expand" had ended');
  expect(() => pipeline([0]).expand(tree, { ordered: true })).toThrow(/^ordered has no effect/);
});

it('settles a tracked input only after every item added from that input has finished', async () => {
  const { items, settled } = trackedSource([4, 7]);
  const last = gate();
  const run = pipeline(items)
    .expand(tree)
    .forEach((n) => n === 9 && last.promise, { concurrency: 2 });
  await flush();
  expect(settled).toEqual(['7 done']);
  last.open();
  await run;
  expect(settled).toEqual(['7 done', '4 done']);
});

it('stops working behind a stalled consumer, and drops its added items when the run stops', async () => {
  const { dropped, onDrop } = drops();
  const visit = vi.fn(tree);
  const source = Object.assign(counter(), { pulled: 1 });
  const stall = (_, { signal }) => sleep(Infinity, { signal });
  const run = track(pipeline(source, { onDrop, timeout: 5 }).expand(visit).forEach(stall));
  await advance(5);
  expect([run.status, visit.mock.calls.length, source.pulled]).toEqual(['rejected', 3, 2]);
  expect(dropped.map(([item]) => item)).toEqual([2, 3, 4, 5, 6, 7]);
});

it('starts other keys while a slow key has a long backlog', async () => {
  const { fn, inputs } = manual<string>();
  const found = [...range(50).map((n) => `slow ${n}`), 'fast 0'];
  const visit = (item: string, context) => (item === 'root' ? found.forEach(context.add) : fn(item, context));
  const options = { concurrency: 3, key: (item) => item.split(' ')[0], perKey: { concurrency: 2 } };
  track(pipeline(['root']).expand(visit, options).toArray());
  await flush();
  expect(inputs()).toEqual(['slow 0', 'fast 0', 'slow 1']);
});

it('shares a limiter with a later stage, and holds no key while waiting for that stage', async () => {
  const options = { concurrency: 2, key: () => 'host', perKey: new KeyedLimiter() };
  const run = pipeline([1]).expand(tree, options).map(flush, options).toArray();
  expect(await run).toHaveLength(15);
  expect(options.perKey.stats()).toEqual({ keys: 0, running: 0, waiting: 0, refused: 0 });
});

itAtScale('follows a chain of 50,000 additions', async () => {
  const { items, settled } = trackedSource([0]);
  await pipeline(items)
    .expand((n, { add }) => n < 50_000 && add(n + 1))
    .forEach(() => {});
  expect(settled).toEqual(['0 done']);
});

it('counts the items of a function that takes no context', async () => {
  const items = pipeline(range(3)).expand((n) => n + 1);
  expect(await items.toArray()).toEqual([1, 2, 3]);
  expect(items.stats().stages[1]).toMatchObject({ received: 3, emitted: 3 });
});

it.each([
  ['its concurrency', { concurrency: 2, window: 9 }, 2],
  ['its window, while they wait for their key', { concurrency: 2, window: 5, key: () => 'same' }, 5],
])('pulls inputs only up to %s', async (_, options, pulled) => {
  const source = counter('sync', 50);
  track(pipeline(source).expand(manual().fn, options).toArray());
  await flush();
  expect(source.pulled).toBe(pulled);
});

it('keeps reading inputs while more added items than its window wait for their key', async () => {
  const { fn, calls, inputs } = manual<string>();
  const visit = (item: string, context) =>
    item === 'root' ? range(9).forEach((n) => context.add(`a${n}`)) : fn(item, context);
  track(
    pipeline(['root', 'b0', 'c0'])
      .expand(visit, { concurrency: 2, key: (item) => item[0] })
      .toArray(),
  );
  await flush();
  expect(inputs()).toEqual(['a0', 'b0']);
  calls[1]!.open();
  await flush();
  expect(inputs()).toEqual(['a0', 'b0', 'c0']);
});

it.each([
  { first: 'input', received: 4, order: ['a', 'b', 'a1', 'a2'] },
  { first: 'additions', received: 3, order: ['a', 'a1', 'a2', 'b'] },
])('accepts an input only while no added items wait ($first first)', async ({ first, received, order }) => {
  const pause = new PauseTokenSource();
  const [input, additions] = [gate<string>(), gate()];
  const visit = async (item: string, { add }) => {
    if (item === 'a') await additions.promise.then(() => ['a1', 'a2'].forEach(add));
    return item;
  };
  const items = pipeline(['a', 'b'], { pause: pause.token })
    .map((item) => (item === 'b' ? input.promise : item))
    .expand(visit, { concurrency: 2 });
  const run = items.toArray();
  await flush();
  const paused = pause.pause();
  if (first === 'input') input.open('b');
  else additions.open();
  await flush();
  input.open('b');
  additions.open();
  await paused;
  await flush();
  expect(items.stats().stages[2]).toMatchObject({ received, emitted: 1, held: received - 1 });
  pause.resume();
  expect(await run).toEqual(order);
});

it('drops the added items of a call that returns after the run has stopped', async () => {
  const { dropped, onDrop } = drops();
  const { items, settled } = trackedSource([1]);
  const visit = (n: number, context) => sleep(10).then(() => tree(n, context));
  const run = track(pipeline(items, { onDrop, timeout: 5 }).expand(visit).toArray());
  await advance(10);
  expect([run.status, settled]).toEqual(['rejected', ['1 unfinished']]);
  expect(dropped).toEqual([2, 3, 1].map((n) => [n, 'expand']));
});

it('drops an item in its backoff when the run stops, but not the items that its failed attempt added', async () => {
  const { dropped, onDrop } = drops();
  const visit = (n: number, context) => (tree(n, context), throws('flaky')());
  const run = track(
    pipeline([1], { onDrop, timeout: 5 })
      .expand(visit, { retry: { backoff: 100 } })
      .toArray(),
  );
  await advance(5);
  expect([run.status, dropped]).toEqual(['rejected', [[1, 'expand']]]);
});
