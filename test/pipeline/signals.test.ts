// The signal of a call that has returned, while the call's result is still in the pipeline.
import { pipeline, sleep } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

/** As `fetch` does: it returns at once, with a body that only its signal can end. */
function opener() {
  const signals: AbortSignal[] = [];
  const open = (n: number, { signal }) => {
    signals[n] = signal;
    return { n, read: () => sleep(Infinity, { signal }) };
  };
  return { open, aborted: () => signals.map((signal) => signal.aborted) };
}

describe.each(Object.entries({ plain: {}, retried: { retry: {} }, keyed: { key: (n) => n, perKey: {} } }))(
  'of a %s call',
  (_, options: any) => {
    it('aborts on a failure for the items still in the pipeline, and not for the finished items', async () => {
      const { open, aborted } = opener();
      const run = pipeline(range(3))
        .map(open, options)
        .forEach(({ n, read }) => n > 0 && (n === 1 ? read() : flush().then(throws('why'))), {
          concurrency: 2,
        });
      await expect(run).rejects.toBe('why');
      expect(aborted()).toEqual([false, true, true]);
    });

    it('does not abort for the items that take delivered', async () => {
      const { open, aborted } = opener();
      await pipeline(range(4))
        .map(open, { ...options, concurrency: 4 })
        .tap(flush)
        .take(2)
        .toArray();
      expect(aborted()).toEqual([false, false, true, true]);
    });
  },
);

it('does not abort the signal of the item at which a loop broke', async () => {
  const { open, aborted } = opener();
  for await (const _ of pipeline(range(2)).map(open)) break;
  expect(aborted()).toEqual([false, true]);
});

it("does not abort an item's signal when take delivered a part of the item", async () => {
  const { open, aborted } = opener();
  await pipeline(range(2))
    .map(open)
    .batch({ size: 2 })
    .flatMap((batch) => batch)
    .take(1)
    .toArray();
  await pipeline([2])
    .flatMap((n, context) => [open(n, context)])
    .take(1)
    .toArray();
  await pipeline([3])
    .map(open)
    .flatMap(function* (opened) {
      yield* [opened, opened];
    })
    .take(1)
    .toArray();
  expect(aborted()).toEqual([false, false, false, false]);
});

it.each([
  ['batch', (items) => items.batch({ size: 1 }).forEach(([{ read }]) => read())],
  [
    'flatMap',
    (items) =>
      items
        .flatMap(async function* ({ read }) {
          yield await read();
        })
        .toArray(),
  ],
  [
    'through',
    (items) =>
      items
        .through(async function* (all) {
          for await (const { read } of all) yield await read();
        })
        .toArray(),
  ],
  [
    'through, to a later stage',
    (items) =>
      items
        .through(async function* (all) {
          yield* all;
        })
        .forEach(({ read }) => read()),
  ],
  ['route', (items) => items.route(() => 'a', { a: (all) => all.forEach(({ read }) => read()) })],
  ['expand', (items) => items.expand(({ read }) => read()).toArray()],
  ['an outer pipeline', (items) => pipeline<any>(items).forEach(({ read }) => read())],
  [
    'a loop',
    async (items) => {
      for await (const { read } of items) await read();
    },
  ],
])('aborts a read in %s when the run times out', async (_, attach) => {
  const run = track(attach(pipeline([0], { timeout: 50 }).map(opener().open)));
  await advance(50);
  expect(run.error.name).toBe('TimeoutError');
});

it("aborts an item's signal when a later stage times out on the item, unless the item has other parts", async () => {
  const { open, aborted } = opener();
  const skip = { timeout: 50, onError() {} };
  const alone = track(
    pipeline([0])
      .map(open)
      .forEach(({ read }) => read(), skip),
  );
  const slow = (part: number, { signal }) => sleep(part, { signal });
  track(
    pipeline([1])
      .map(open)
      .flatMap(() => [100, 0])
      .forEach(slow, skip),
  );
  await advance(50);
  expect([alone.status, aborted()]).toEqual(['resolved', [true, false]]);
});

it('aborts a signal that is first read after the call has returned', async () => {
  const held = gate();
  let context;
  const run = pipeline([0])
    .map((_, given) => void (context = given))
    .forEach(() => held.promise);
  held.fail('why');
  await expect(run).rejects.toBe('why');
  expect(context.signal.aborted).toBe(true);
});

it('aborts the signal of every call for an item, whenever each signal is first read', async () => {
  const held = gate();
  const contexts: { signal: AbortSignal }[] = [];
  const remember = (_: unknown, context: { signal: AbortSignal }) => void contexts.push(context);
  const run = pipeline([0])
    .tap((item, context) => context.signal && remember(item, context))
    .tap(remember)
    .tap(remember)
    .forEach(() => held.promise);
  // The first signal was read during its call, the second is read now, and the third only after the failure.
  const second = contexts[1].signal;
  expect(second.aborted).toBe(false);
  held.fail('why');
  await expect(run).rejects.toBe('why');
  expect(contexts.map(({ signal }) => signal.aborted)).toEqual([true, true, true]);
});

it("links a signal that is first read after its item has finished to the run's signal only", async () => {
  const controller = new AbortController();
  const contexts: { signal: AbortSignal }[] = [];
  const run = pipeline([0, 1], { signal: controller.signal })
    .tap((_, context) => void contexts.push(context))
    .forEach((item) => (item === 1 ? Promise.reject('why') : undefined));
  await expect(run).rejects.toBe('why');
  expect(contexts.map(({ signal }) => signal.aborted)).toEqual([false, true]);
  controller.abort();
  expect(contexts[0].signal.aborted).toBe(true);
});

it('does not abort the signal of a finished call in one branch when another branch fails', async () => {
  const held = gate();
  const contexts: Record<string, { signal: AbortSignal }> = {};
  const run = pipeline([0])
    .tap((_, context) => void (contexts.before = context))
    .route(() => ['quick', 'slow'] as const, {
      quick: (items) => items.forEach((_, context) => void (contexts.quick = context)),
      slow: (items) => items.forEach(() => held.promise),
    });
  await advance(1);
  held.fail('why');
  await expect(run).rejects.toBe('why');
  expect([contexts.before.signal.aborted, contexts.quick.signal.aborted]).toEqual([true, false]);
});

it.each([
  ['a rest parameter', (...all) => all[1]],
  ['a default', (_, context = {}) => context],
  [
    'arguments',
    function () {
      return arguments[1];
    },
  ],
])('passes the context to a function that reads it through %s', async (_, fn: any) => {
  expect(
    await pipeline(['a', 'b'])
      .map(fn)
      .map((context: any) => ({ ...context }))
      .toArray(),
  ).toEqual(range(2).map((index) => ({ index, signal: expect.any(AbortSignal) })));
});

it("aborts an item's earlier signal after an attempt times out, only if the attempt does not return", async () => {
  const { open, aborted } = opener();
  const options = { retry: { attempts: 1, attemptTimeout: 50 }, onError() {}, concurrency: 2 };
  const work = ({ n, read }, { signal }) => (n === 0 ? read() : sleep(Infinity, { signal }));
  const run = track(pipeline(range(2)).map(open).forEach(work, options));
  await advance(50);
  expect([run.status, aborted()]).toEqual(['resolved', [true, false]]);
});
