import { Writable } from 'node:stream';
import { Channel, pipeline, sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, flush, gate, manual, range, throws, track, useFakeTime } from '../support/async.js';
import { counter, drops, trackedSource } from '../support/sources.js';

useFakeTime();

const all = (items) => items.toArray();
const parity = (n: number) => (n % 2 ? 'odd' : 'even');

it('gives each item to the branches that are picked, and resolves with their results', async () => {
  const picks = [undefined, 'a', ['a', 'b', 'a'], [], 'b'] as const;
  const items = pipeline(range(5));
  const results = await items.route((n) => picks[n], {
    a: (branch) => branch.map((n) => n * 10).toArray(),
    b: (branch) => branch.reduce((sum, n) => sum + n, 0),
  });
  expect(results).toEqual({ a: [10, 20], b: 6 });
  expect(items.stats().stages.map(({ name, received, emitted }) => `${name} ${received} ${emitted}`)).toEqual(
    ['source 5 5', 'route 5 3', 'a.map 2 2', 'b.reduce 2 2'],
  );
});

it('accepts a branch that attaches late, uses a loop, routes again or keeps working after its items end', async () => {
  const results = await pipeline(range(6)).route(parity, {
    async odd(items) {
      await flush();
      const seen: number[] = [];
      for await (const item of items) seen.push(item);
      return flush().then(() => seen);
    },
    even: (items) => items.route((n) => (n > 0 ? 'high' : 'low'), { high: all, low: all }),
  });
  expect(results).toEqual({ odd: [1, 3, 5], even: { high: [2, 4], low: [0] } });
});

it('slows the source to its slowest branch', async () => {
  const source = counter();
  track(pipeline(source).route(parity, { odd: (items) => items.forEach(() => gate().promise), even: all }));
  await flush();
  expect(source.pulled).toBe(4);
});

it('ends every branch when one fails, and awaits their calls and functions', async () => {
  const { fn, calls } = manual();
  const target = new Channel({ capacity: 9 });
  const cleanup = gate();
  const run = track(
    pipeline(range(3)).route((n) => (['a', 'b', 'c'] as const)[n], {
      a: (items) => items.forEach(fn),
      b: (items) => items.into(target).finally(() => cleanup.promise),
      c: (items) => items.forEach(throws('why')),
    }),
  );
  await flush();
  expect([calls[0]!.signal.aborted, target.closed]).toEqual([true, true]);
  calls[0]!.open();
  await flush();
  expect(run.status).toBe('pending');
  cleanup.open();
  await flush();
  expect(run.error).toBe('why');
});

it("fails when a branch catches its stage's failure, and when a branch function throws", async () => {
  const onError = vi.fn();
  const caught = (items) => items.forEach(throws('why')).catch(() => {});
  await expect(pipeline([0], { onError }).route(parity, { even: caught, odd: all })).rejects.toBe('why');
  await expect(pipeline([0], { onError }).route(parity, { even: all, odd: throws('own') })).rejects.toBe(
    'own',
  );
  expect(onError).not.toHaveBeenCalled();
});

it("lets every branch finish its items before the source's failure", async () => {
  function* source() {
    yield* range(4);
    throw 'why';
  }
  const seen: number[] = [];
  const run = track(
    pipeline(source()).route(parity, {
      even: all,
      odd: (items) => items.batch({ size: 9 }).forEach((batch) => sleep(10).then(() => seen.push(...batch))),
    }),
  );
  await advance(10);
  expect([run.error, seen]).toEqual(['why', [1, 3]]);
});

it('drops the items for a branch that has ended, and ends when every branch has ended', async () => {
  const { dropped, onDrop } = drops();
  const source = counter();
  const { items, settled, checkpoints } = trackedSource(source);
  const results = await pipeline(items, { onDrop }).route(parity, {
    even: (branch) => branch.take(1).toArray(),
    odd: (branch) => branch.take(2).toArray(),
  });
  expect([results, dropped, source.closed]).toEqual([{ even: [0], odd: [1, 3] }, [[2, 'route']], 1]);
  expect([settled, checkpoints]).toEqual([['0 done', '1 done', '2 unfinished', '3 done'], [1]]);
});

it('keeps running when a loop in a branch breaks', async () => {
  const first = async (items) => {
    for await (const item of items) return item;
  };
  expect(await pipeline(range(6)).route(parity, { even: first, odd: all })).toEqual({
    even: 0,
    odd: [1, 3, 5],
  });
});

it('settles an item only after every branch that got it', async () => {
  const { items, settled } = trackedSource([0]);
  const slow = gate();
  const run = pipeline(items).route(() => ['a', 'b'], {
    a: all,
    b: (branch) => branch.forEach(() => slow.promise),
  });
  await flush();
  expect(settled).toEqual([]);
  slow.open();
  await run;
  expect(settled).toEqual(['0 done']);
});

it('rejects the consumer of a branch that attaches after the run has failed', async () => {
  let told;
  const late = (items) => flush().then(() => items.toArray().catch((error) => (told = error)));
  await expect(pipeline([0]).route(parity, { even: throws('why'), odd: all })).rejects.toBe('why');
  await expect(pipeline([0]).route(parity, { odd: late, even: throws('why') })).rejects.toBe('why');
  expect(told).toBe('why');
});

it('refuses a wrong name, and drops its item', async () => {
  const { dropped, onDrop } = drops();
  await expect(pipeline([1], { onDrop }).route(() => 'toString' as never, { a: all })).rejects.toThrow(
    new RangeError('the result of pick must be one or more of "a", or undefined, got "toString"'),
  );
  expect(dropped).toEqual([[1, 'route']]);
  await expect(pipeline([1]).route((async () => 'a') as never, { a: all })).rejects.toThrow('got a promise');
});

it('refuses bad branches', async () => {
  const route = (branches) => pipeline([0]).route(() => 'a', branches);
  await expect(route({})).rejects.toThrow(/^branches must be an object with a function for each name/);
  await expect(route({ a: 1 })).rejects.toThrow('branches.a must be a function, got 1');
  await expect(route({ a: (items) => items.map(String) })).rejects.toThrow(
    'the branch "a" must attach an end',
  );
  await expect(route({ a: (items) => Promise.all([all(items), all(items)]) })).rejects.toThrow(
    'the items of the branch "a" can be read only once',
  );
});

it("stops waiting for one branch's target to close when another branch fails", async () => {
  const target = new Writable({ objectMode: true, write: (_, __, callback) => callback(), final() {} });
  const slow = gate();
  const onError = vi.fn();
  const run = track(
    pipeline(range(2), { onError }).route(parity, {
      even: (items) => items.into(target),
      odd: (items) => items.forEach(() => slow.promise),
    }),
  );
  await flush();
  expect(target.writableEnded).toBe(true);
  slow.fail('why');
  await flush();
  expect([run.error, target.destroyed, onError.mock.calls]).toEqual(['why', true, []]);
});

it.each([undefined, null, 'ab', 5])('says what branches must be, given %o', async (branches) => {
  await expect(pipeline([0]).route(() => undefined, branches as never)).rejects.toThrow(
    /^branches must be an object with a function for each name, got /,
  );
});

it('takes a number for the name of a branch', async () => {
  const results = await pipeline(range(4)).route((n) => (n % 2) as 0 | 1, { 0: all, 1: all });
  expect(results).toEqual({ 0: [0, 2], 1: [1, 3] });
});

it.each([
  [null, 'null'],
  [true, 'true'],
])(
  'lists the branches when pick gives %o, which is not a name, and counts the failure',
  async (name, shown) => {
    const items = pipeline([0]);
    const error = await items.route(() => name as never, { a: all, true: all }).catch((thrown) => thrown);
    expect(error).toStrictEqual(
      new TypeError(`the result of pick must be one or more of "a", "true", or undefined, got ${shown}`),
    );
    expect(items.stats().stages[1]).toMatchObject({ name: 'route', failed: 1, emitted: 0 });
  },
);

it('picks once for an item that waits for a branch, and counts that wait as blocked', async () => {
  const pick = vi.fn(() => ['quick', 'slow'] as const);
  const items = pipeline(range(2));
  const run = items.route(pick, {
    quick: all,
    slow: (branch) => branch.forEach(() => sleep(10), { window: 1 }),
  });
  await advance(20);
  expect([(await run).quick, pick.mock.calls.length]).toEqual([[0, 1], 2]);
  expect(items.stats().stages[1]).toMatchObject({ name: 'route', emitted: 2, blockedTime: 10 });
});

it('gives onError an error that a branch throws after the run has failed, unless it repeats that failure', async () => {
  const onError = vi.fn();
  const after = (make) => (items) => all(items).catch((error) => Promise.reject(make(error)));
  const run = pipeline([0], { onError }).route(() => 'first', {
    first: (items) => items.forEach(throws('why')),
    same: after((error) => error),
    aborted: after(() => new DOMException('stopped', 'AbortError')),
    other: after(() => 'cleanup'),
  });
  await expect(run).rejects.toBe('why');
  expect(onError.mock.calls).toEqual([['cleanup']]);
});

it("lets a slow branch finish though a quick branch has already thrown the source's failure", async () => {
  const source = new Channel<number>({ capacity: 1 });
  source.trySend(0);
  source.close('why');
  const { fn, calls } = manual();
  const run = track(pipeline(source).route(() => 'slow', { quick: all, slow: (items) => items.forEach(fn) }));
  await flush();
  expect([run.status, calls[0]!.signal.aborted]).toEqual(['pending', false]);
  calls[0]!.open();
  await flush();
  expect(run.error).toBe('why');
});

it('starts no more branches after a branch has stopped the run', async () => {
  const controller = new AbortController();
  const second = vi.fn(all);
  const run = pipeline([0], { signal: controller.signal }).route(() => 'first', {
    first: (items) => (controller.abort('stop'), all(items)),
    second,
  });
  await expect(run).rejects.toBe('stop');
  expect(second).not.toHaveBeenCalled();
});

it('aborts the call for an item whose branch has ended, and names the branch', async () => {
  const signals: AbortSignal[] = [];
  await pipeline(range(4))
    .tap((_, { signal }) => signals.push(signal))
    .route(parity, { even: (items) => items.take(1).toArray(), odd: all });
  expect(signals.map(({ reason }) => reason?.message)).toEqual([
    undefined,
    undefined,
    'the branch "even" has ended',
    undefined,
  ]);
});
