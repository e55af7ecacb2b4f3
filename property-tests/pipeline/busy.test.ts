// Checks that a busy pipeline loses no item when it is aborted. The other pipeline properties run on fake time, where a
// time slice rarely ends. This property keeps a random pipeline busy on real time, so that its stages stop wherever the
// slice happens to run out, and then aborts the pipeline.
import { deepStrictEqual as same, rejects } from 'node:assert';
import * as fc from 'fast-check';
import { type Pipeline, pipeline, type StageOptions, track } from 'millrace';
import { test } from 'vitest';
import { settings } from '../support/settings.js';

/** Every item is a new object. Whoever gets an item takes it out of `open`, and makes new items for its outputs. */
class ItemTracker {
  readonly open = new Set<object>();
  takenTwice = 0;
  onTaken = (): void => {};

  make(): object {
    const item = {};
    this.open.add(item);
    return item;
  }

  take(item: unknown): void {
    if (Array.isArray(item)) return item.forEach((part) => this.take(part));
    if (!this.open.delete(item as object)) this.takenTwice++;
    this.onTaken();
  }

  replace(item: unknown): object {
    this.take(item);
    return this.make();
  }
}

type Items = Pipeline<unknown>;
type AddStage = (items: Items, tracker: ItemTracker, options: StageOptions<unknown>) => Items;

const STAGES = {
  map: (items, tracker, options) => items.map((item) => tracker.replace(item), options),
  asyncMap: (items, tracker, options) => items.map(async (item) => tracker.replace(item), options),
  expand: (items, tracker, options) =>
    items.expand((item) => tracker.replace(item), { ...options, ordered: undefined }),
  array: (items, tracker, options) =>
    items.flatMap((item) => [tracker.replace(item), tracker.make()], options),
  generator: (items, tracker, options) =>
    items.flatMap(function* (item) {
      yield tracker.replace(item);
      yield tracker.make();
    }, options),
  asyncGenerator: (items, tracker, options) =>
    items.flatMap(async function* (item) {
      yield tracker.replace(item);
    }, options),
  batch: (items) => items.batch({ size: 3 }),
  buffer: (items) => items.buffer(2),
  nested: (items, tracker) => pipeline(items, { onDrop: (item) => tracker.take(item) }),
} satisfies Record<string, AddStage>;

const stages = fc.record({
  kind: fc.constantFrom(...(Object.keys(STAGES) as (keyof typeof STAGES)[])),
  concurrency: fc.integer({ min: 1, max: 3 }),
  ordered: fc.boolean(),
  extra: fc.constantFrom<StageOptions<unknown>>(
    {},
    {},
    { window: 5 },
    { retry: { attempts: 2 } },
    { timeout: 60_000 },
    { key: () => 0 },
    { key: () => 0, perKey: { concurrency: 2 } },
  ),
});

test('a busy pipeline that is aborted accounts for every item exactly once', async () => {
  const plans = fc.array(stages, { minLength: 1, maxLength: 4 });
  const moments = fc.constantFrom('in a call', 'in a microtask', 'when the slice is spent');
  await fc.assert(
    fc.asyncProperty(plans, moments, fc.integer({ min: 1, max: 60 }), async (plan, moment, abortAfter) => {
      const tracker = new ItemTracker();
      const controller = new AbortController();
      const abort = () => controller.abort(new Error('aborted'));
      let taken = 0;
      tracker.onTaken = () => {
        taken++;
        if (taken !== abortAfter) return;
        if (moment === 'in a call') abort();
        else if (moment === 'in a microtask') queueMicrotask(abort);
        else setImmediate(abort);
      };

      const counts = { read: 0, settled: 0 };
      function* endless() {
        for (;;) {
          counts.read++;
          yield tracker.make();
        }
      }
      const options = { signal: controller.signal, onDrop: (item: unknown) => tracker.take(item) };
      let items: Items = pipeline(track(endless(), { onSettled: () => counts.settled++ }), options);
      for (const { kind, concurrency, ordered, extra } of plan)
        items = (STAGES[kind] as AddStage)(items, tracker, { concurrency, ordered, ...extra });

      await rejects(
        items.forEach((item) => tracker.take(item)),
        /aborted/,
      );
      same(
        { lost: tracker.open.size, takenTwice: tracker.takenTwice, settled: counts.settled },
        { lost: 0, takenTwice: 0, settled: counts.read },
      );
    }),
    settings,
  );
});
