import { AsyncLocalStorage } from 'node:async_hooks';
import { Channel, fromCallback, latest, lines, merge, pipeline, sleep, track, zip } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  isReleased,
  manual,
  range,
  throws,
  track as watch,
  useFakeTime,
} from '../support/async.js';
import { counter, trackedSource } from '../support/sources.js';

useFakeTime();

describe('onSettled', () => {
  it('waits for every part of an item, through flatMap and batch', async () => {
    const { items, settled } = trackedSource(range(3));
    const { fn, calls } = manual();
    const run = pipeline(items)
      .flatMap((n) => range(n))
      .batch({ size: 2 })
      .forEach(fn, { concurrency: 2 });
    await flush();
    expect(settled).toEqual(['0 done']);
    calls[0]!.open();
    await flush();
    expect(settled).toEqual(['0 done', '1 done']);
    calls[1]!.open();
    await run;
    expect(settled).toEqual(['0 done', '1 done', '2 done']);
  });

  it('settles a filtered item as done, and an item with a skipped part as skipped', async () => {
    const results = new Map();
    await pipeline(track(range(4), { onSettled: (item, result) => results.set(item, result) }))
      .skip(1)
      .filter((n) => n !== 1)
      .flatMap((n) => [n, -n])
      .forEach((n) => n === -2 && throws('why')(), { onError() {} });
    const done = { status: 'done' };
    expect(Object.fromEntries(results)).toEqual({
      0: done,
      1: done,
      2: { status: 'skipped', error: 'why' },
      3: done,
    });
  });

  it("gives the run's error to the unfinished items, once their calls have returned", async () => {
    const onSettled = vi.fn();
    const { fn, calls } = manual();
    const run = watch(pipeline(track(range(9), { onSettled })).forEach(fn, { concurrency: 3 }));
    calls[0]!.fail('why');
    await flush();
    expect(onSettled.mock.calls).toEqual([[0, { status: 'unfinished', error: 'why' }]]);
    calls[1]!.fail(calls[1]!.signal.reason);
    calls[2]!.open();
    await flush();
    expect([run.error, ...onSettled.mock.calls.slice(1)]).toEqual([
      'why',
      [1, { status: 'unfinished', error: 'why' }],
      [2, { status: 'done' }],
    ]);
  });

  it('settles an item that fails after an abort as unfinished, and not as skipped', async () => {
    const { items, settled, checkpoints } = trackedSource(range(1));
    const { fn, calls } = manual();
    const run = watch(pipeline(items, { timeout: 5 }).forEach(fn, { onError() {} }));
    await advance(5);
    calls[0]!.fail(new Error('socket hang up'));
    await flush();
    expect([run.status, settled, checkpoints]).toEqual(['rejected', ['0 unfinished'], []]);
  });

  it('settles an item as unfinished when an abort comes before retryOnResult can check its result', async () => {
    const { items, settled } = trackedSource(range(1));
    const retry = { retryOnResult: (status) => status === 503 };
    watch(pipeline(items, { timeout: 5 }).forEach(() => sleep(10).then(() => 503), { retry }));
    await advance(10);
    expect(settled).toEqual(['0 unfinished']);
  });

  it('settles the buffered items of a push source, and an item that arrives after the run has ended', async () => {
    const pushed = trackedSource(fromCallback<number>((push) => range(3).forEach(push)));
    await pipeline(pushed.items).take(1).toArray();
    expect(pushed.settled.sort()).toEqual(['0 done', '1 unfinished', '2 unfinished']);

    const hang = gate<number>();
    const late = trackedSource([hang.promise]);
    const run = watch(pipeline(late.items, { timeout: 5 }).toArray());
    await advance(5);
    expect(run.status).toBe('rejected');
    hang.open(7);
    await flush();
    expect(late.settled).toEqual(['7 unfinished']);
  });
});

describe.each(Object.entries({ bare: (items) => items, piped: pipeline, merged: merge }))(
  'a %s loop',
  (_, wrap: any) => {
    it('finishes an item by asking for the next item, and does not finish the item at which the loop breaks', async () => {
      const source = counter();
      const { items, settled, checkpoints } = trackedSource(source);
      for await (const item of wrap(items)) {
        await flush();
        expect(settled).toEqual(range(item).map((n) => `${n} done`));
        if (item === 2) break;
      }
      expect([settled, checkpoints, source.closed]).toEqual([
        ['0 done', '1 done', '2 unfinished'],
        [0, 1],
        1,
      ]);
    });

    it.each(['onSettled', 'onCheckpoint'])('fails when %s throws, even if it then breaks', async (name) => {
      const read = async (breaksAt: number) => {
        for await (const item of wrap(track(counter(), { [name]: throws('why') }))) {
          await flush();
          if (item === breaksAt) break;
        }
      };
      await expect(read(1)).rejects.toBe('why');
      await expect(read(9)).rejects.toBe('why');
    });

    it('ends only after the callbacks', async () => {
      const saving = gate();
      const iterator = wrap(track([0], { onCheckpoint: () => saving.promise }))[Symbol.asyncIterator]();
      await iterator.next();
      const end = watch(iterator.next());
      await flush();
      expect(end.status).toBe('pending');
      saving.open();
      await flush();
      expect(end.value).toEqual({ done: true });
    });
  },
);

describe('onCheckpoint', () => {
  it('waits for the oldest item, and then reports the latest item with no gap before it', async () => {
    const { items, checkpoints } = trackedSource(range(4));
    const { fn, calls } = manual();
    const run = pipeline(items).forEach(fn, { concurrency: 4, onError() {} });
    calls[3]!.open();
    calls[1]!.fail('skipped');
    await flush();
    expect(checkpoints).toEqual([]);
    calls[0]!.open();
    await flush();
    calls[2]!.open();
    await run;
    expect(checkpoints).toEqual([1, 3]);
  });

  it('is never called concurrently, and gets the last due checkpoint when the run fails', async () => {
    const saves = manual();
    const source = new Channel<string>({ capacity: 9 });
    const onCheckpoint = (item, index) => saves.fn([item, index], {} as never);
    const run = watch(
      pipeline(track(source, { onCheckpoint })).forEach((item) => item === 'd' && throws('why')()),
    );
    for (const item of 'abcd') await source.send(item).then(flush);
    expect(saves.inputs()).toEqual([['a', 0]]);
    saves.calls[0]!.open();
    await flush();
    expect([run.status, saves.inputs().at(-1)]).toEqual(['pending', ['c', 2]]);
    saves.calls[1]!.open();
    await flush();
    expect(run.error).toBe('why');
  });

  it('does not pass an item whose onSettled threw', async () => {
    const onCheckpoint = vi.fn();
    const onSettled = vi.fn((item) => item === 1 && throws('why')());
    await expect(pipeline(track(range(4), { onSettled, onCheckpoint })).toArray()).rejects.toBe('why');
    expect([onSettled.mock.calls.length, onCheckpoint.mock.calls]).toEqual([4, [[0, 0]]]);
  });

  it('retains only the latest finished item behind a stuck item', async () => {
    const source = new Channel<object>();
    const stuck = {};
    const items = track(source, { onCheckpoint() {} });
    watch(pipeline(items).forEach((item) => item === stuck && gate().promise, { concurrency: 2 }));
    await source.send(stuck);
    expect(await isReleased((item) => source.send(item).then(() => source.send({})))).toBe(true);
  });
});

it.each(['onSettled', 'onCheckpoint'])('stops reading the source while %s is behind', async (name) => {
  const source = counter('sync', 1000);
  const lag = gate();
  const run = watch(pipeline(track(source, { [name]: () => lag.promise })).forEach(() => {}));
  await flush();
  expect(source.pulled).toBeLessThanOrEqual(32);
  lag.open();
  await flush();
  expect([run.status, source.pulled]).toEqual(['resolved', 1000]);
});

it('fills a batch that is larger than the number of items that callbacks may fall behind', async () => {
  const { items, settled } = trackedSource(range(500));
  expect(await pipeline(items).batch({ size: 200 }).toArray()).toHaveLength(3);
  expect(settled).toHaveLength(500);
});

it('fails the run at once when a callback rejects, though the source is quiet', async () => {
  const source = new Channel<number>({ capacity: 1 });
  source.trySend(1);
  const items = track(source, { onSettled: () => sleep(5).then(throws('why')) });
  const run = watch(pipeline(items).forEach(() => {}));
  await advance(5);
  expect([run.error, source.stats().waiting]).toEqual(['why', 0]);
});

it.each([
  ['merge', (a, b) => pipeline(merge(a, b))],
  [
    'a pipeline as a source',
    (a, b) =>
      pipeline(
        merge(
          pipeline(a).map((n) => n),
          b,
        ),
      ),
  ],
  ['flatMap', (a, b) => pipeline([a, b]).flatMap((items) => items)],
  ['flatMap in a nested pipeline', (a, b) => pipeline(pipeline([a, b]).flatMap((items) => items))],
])('follows items through %s', async (_, combine) => {
  const [a, b] = [trackedSource(range(2)), trackedSource(range(2))];
  const { fn, calls } = manual();
  const run = combine(a.items, b.items).batch({ size: 10 }).forEach(fn);
  await flush();
  expect([calls[0]!.input.length, a.settled, b.settled]).toEqual([4, [], []]);
  calls[0]!.open();
  await run;
  for (const { settled, checkpoints } of [a, b])
    expect([settled, checkpoints]).toEqual([['0 done', '1 done'], [1]]);
});

it('is refused where an output cannot be traced to its input', async () => {
  const { items } = trackedSource(['a']);
  const refusal = (kind) => `${kind} cannot take a tracked source`;
  expect(() =>
    pipeline(merge(items))
      .map(String)
      .through((all) => all),
  ).toThrow(refusal('through'));
  expect(() => zip([], items)).toThrow(refusal('zip'));
  expect(() => latest(pipeline(items))).toThrow(refusal('latest'));
  expect(() => lines(items)).toThrow(refusal('lines'));
  const hidden = pipeline([items]).flatMap((inner) => inner);
  await expect(hidden.through((all) => all).toArray()).rejects.toThrow(refusal('through'));
});

it('runs its callbacks in the async context of the caller that started the run', async () => {
  const storage = new AsyncLocalStorage();
  const source = new Channel<number>();
  const seen = new Set();
  const note = () => void seen.add(storage.getStore());
  const run = storage.run('owner', () =>
    pipeline(track(source, { onSettled: note, onCheckpoint: note })).toArray(),
  );
  await storage.run('other', () => source.send(1).then(() => source.close()));
  await run;
  storage.disable();
  expect([...seen]).toEqual(['owner']);
});

it('refuses bad arguments', () => {
  expect(() => track('abc', { onSettled() {} })).toThrow(/^source must be/);
  expect(() => track([], undefined as never)).toThrow(
    'options must be an object with onSettled or onCheckpoint',
  );
  expect(() => track([], { onCheckpoint: 1 as never })).toThrow('onCheckpoint must be a function, got 1');
});

describe('a callback that throws in a nested pipeline', () => {
  const failing = (count: number) => pipeline(track(range(count), { onSettled: throws('no ack') }));

  it.each([1, 100])(
    'fails the outer run at once, and only once, beside a quiet source (%d items)',
    async (count) => {
      const onError = vi.fn();
      const run = watch(pipeline(merge(failing(count), new Channel()), { onError }).forEach(() => {}));
      const loop = watch(
        (async () => {
          for await (const _ of merge(failing(count), new Channel())) continue;
        })(),
      );
      await flush();
      expect([run.error, loop.error]).toEqual(['no ack', 'no ack']);
      expect(onError).not.toHaveBeenCalled();
    },
  );

  it('settles as unfinished the item whose flatMap was interrupted', async () => {
    const { items, settled, checkpoints } = trackedSource(range(2));
    const run = pipeline(items)
      .flatMap(() => failing(100))
      .forEach(flush);
    await expect(run).rejects.toBe('no ack');
    expect([settled, checkpoints]).toEqual([['0 unfinished'], []]);
  });
});

describe('several callers of one source', () => {
  it('each finish only their own items, and the last waits for the callbacks', async () => {
    const { items, settled, checkpoints } = trackedSource(range(3));
    const slow = gate();
    const work = async () => {
      for await (const n of items) if (n === 0) await slow.promise;
      return [...checkpoints];
    };
    const [first, second] = [watch(work()), watch(work())];
    await flush();
    expect([settled, second.value]).toEqual([['1 done', '2 done'], []]);
    slow.open();
    await flush();
    expect(first.value).toEqual([2]);
  });

  it('leave every item unfinished when one of the loops breaks', async () => {
    const { items, settled } = trackedSource(range(3));
    for await (const _ of items) for await (const __ of items) break;
    expect(settled.sort()).toEqual(['0 unfinished', '1 unfinished']);
  });

  it('may be a loop inside a loop, after a call of next', async () => {
    const { items, settled } = trackedSource(range(3));
    await items.next();
    for await (const _ of items) for await (const __ of items) continue;
    expect(settled).toEqual(['0 done', '2 done', '1 done']);
  });

  it('all get an answer when their calls of next overlap', async () => {
    const { items, settled } = trackedSource(counter('async', 1));
    const steps = watch(Promise.all([items.next(), items.next()]));
    await flush();
    expect([steps.value?.map(({ done }) => done), settled]).toEqual([[false, true], ['0 done']]);
  });
});

it('names the options that it was given in place of callbacks', () => {
  expect(() => track([1], 5 as never)).toThrow('got 5 with neither');
});
