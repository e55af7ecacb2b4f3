// What becomes of an item, and of its signals, when it is split into parts or joined with others.
import { Channel, merge, pipeline, sleep, track as tracked } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

function signalLog() {
  const signals: AbortSignal[] = [];
  const note = (_: unknown, { signal }: { signal: AbortSignal }) => void signals.push(signal);
  return { note, aborted: () => signals.map(({ aborted }) => aborted) };
}

it.each([
  [['skip 1', 'skip 2'], { status: 'skipped', error: 'skip 1' }],
  [['skip', 'pass'], { status: 'skipped', error: 'skip' }],
  [['skip', 'fail'], { status: 'unfinished', error: 'fail' }],
  [['leave', 'skip'], { status: 'unfinished', error: expect.objectContaining({ name: 'AbortError' }) }],
  [['leave', 'fail'], { status: 'unfinished', error: expect.objectContaining({ name: 'AbortError' }) }],
])(
  'settles an item with the worst outcome among its parts, and the earliest among equal outcomes: %j',
  async (parts, expected) => {
    const results: unknown[] = [];
    const source = tracked([parts], { onSettled: (_, result) => void results.push(result) });
    const check = (part) => sleep(1).then(() => part === 'pass' || throws(part)());
    const onError = (error) => error === 'fail' && throws(error)();
    track(
      pipeline(source)
        .flatMap((item) => item)
        .route((part) => (part === 'leave' ? 'gone' : 'kept'), {
          gone: (items) => items.take(0).toArray(),
          kept: (items) => items.forEach(check, { onError }),
        }),
    );
    await advance(2);
    expect(results).toEqual([expected]);
  },
);

describe('a tracked item that flatMap brought in is refused by through', () => {
  const source = () => pipeline([0, 1]).flatMap((n) => (n === 0 ? tracked([n], { onSettled() {} }) : [n]));
  it.each([
    ['after a call that took its signal', () => source().tap((_, { signal }) => signal)],
    [
      'in a batch with others',
      () =>
        source()
          .tap((_, { signal }) => signal)
          .batch({ size: 2 }),
    ],
  ])('%s', async (_, make) => {
    const run = make()
      .through(async function* (items) {
        yield* items;
      })
      .toArray();
    await expect(run).rejects.toThrow(/through.*tracked/);
  });
});

describe("the calls behind a loop's current item are aborted by a failure of the run", () => {
  it.each([
    ['for a batch', (items) => items.batch({ size: 2 }), [true, true]],
    ['through a nested pipeline', (items) => pipeline(items), [true]],
    ['for a part', (items) => items.take(1).flatMap((n) => tracked([n], { onSettled() {} })), [true]],
  ])('%s', async (_, shape, expected) => {
    const { note, aborted } = signalLog();
    const controller = new AbortController();
    const source = new Channel<number>({ capacity: 2 });
    for (const item of range(2)) source.trySend(item);
    const iterator = shape(pipeline(source, { signal: controller.signal }).tap(note))[Symbol.asyncIterator]();
    await iterator.next();
    controller.abort('stop');
    expect(aborted().slice(0, expected.length)).toEqual(expected);
    await expect(iterator.next()).rejects.toBe('stop');
  });
});

it("aborts the earlier calls for every item of a batch at once, while the batch's call is still running", async () => {
  const { note, aborted } = signalLog();
  const saving = gate();
  const run = track(
    pipeline(range(2), { timeout: 5 })
      .tap(note)
      .batch({ size: 2 })
      .forEach(() => saving.promise),
  );
  await advance(5);
  expect([run.status, aborted()]).toEqual(['pending', [true, true]]);
  saving.open();
});

it("aborts an item's call at once on a failure, though several of its parts are in calls", async () => {
  const { note, aborted } = signalLog();
  const saving = gate();
  track(
    pipeline([0], { timeout: 5 })
      .tap(note)
      .flatMap(() => range(2))
      .forEach(() => saving.promise, { concurrency: 2 }),
  );
  await advance(5);
  expect(aborted()).toEqual([true]);
  saving.open();
});

it('aborts the calls for the items that a generator in through has read, when the run fails', async () => {
  const { note, aborted } = signalLog();
  const run = pipeline([0])
    .tap(note)
    .through(async function* (items) {
      yield* items;
    })
    .forEach(() => flush().then(throws('why')));
  await expect(run).rejects.toBe('why');
  expect(aborted()).toEqual([true]);
});

it("aborts the earlier call for an item in a loop's batch, though another item in the batch had no call", async () => {
  const { note, aborted } = signalLog();
  const controller = new AbortController();
  const parts = merge(pipeline([0]).tap(note), tracked([1], { onSettled() {} }));
  const batches = pipeline(parts, { signal: controller.signal }).batch({ size: 2 })[Symbol.asyncIterator]();
  await batches.next();
  controller.abort('stop');
  expect(aborted()).toEqual([true]);
  await expect(batches.next()).rejects.toBe('stop');
});
