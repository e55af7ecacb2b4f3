import { AsyncLocalStorage } from 'node:async_hooks';
import { Channel, pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  FALSY,
  flush,
  gate,
  isReleased,
  manual,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { counter } from '../support/sources.js';

useFakeTime();

describe('map, filter and the ends', () => {
  it.each(['sync', 'async'] as const)('transforms a %s source', async (kind) => {
    const source = counter(kind, 10);
    const chain = pipeline(source)
      .map(async (n) => n * 3, { concurrency: 3 })
      .filter((n) => n % 2)
      .batch({ size: 2 });
    await flush();
    expect(source.pulled).toBe(0);
    expect(await chain.toArray()).toEqual([[3, 9], [15, 21], [27]]);
    expect(source.closed).toBe(0);
  });

  it('carries falsy items, and awaits promises among the items', async () => {
    const seen: unknown[] = [];
    for await (const item of pipeline([...FALSY, Promise.resolve('later')]).map((item) => item))
      seen.push(item);
    expect(seen).toEqual([...FALSY, 'later']);
    expect(await pipeline([]).batch({ size: 2 }).toArray()).toEqual([]);
  });

  it('passes items through synchronous stages one by one, with no promise in between', () => {
    const log: string[] = [];
    void pipeline([1, 2])
      .map((n) => (log.push(`map ${n}`), n))
      .forEach((n) => log.push(`end ${n}`));
    expect(log).toEqual(['map 1', 'end 1', 'map 2', 'end 2']);
  });

  it('keeps order, and holds at most twice its concurrency behind a slow item', async () => {
    const { fn, calls } = manual();
    const source = counter('sync', 8);
    const result = pipeline(source).map(fn, { concurrency: 3 }).toArray();
    expect(calls).toHaveLength(3);
    for (const index of range(5, 1)) {
      calls[index]!.open(index);
      await flush();
    }
    expect([calls.length, source.pulled]).toEqual([6, 6]);
    calls[0]!.open(0);
    await flush();
    for (const index of [7, 6]) calls[index]!.open(index);
    expect(await result).toEqual(range(8));
  });

  it.each(['map', 'forEach'])(
    'flows at full concurrency past a slow item in an unordered %s',
    async (kind) => {
      const done: number[] = [];
      const work = (n: number) => sleep(n === 0 ? 1000 : 10).then(() => done.push(n));
      const items = pipeline(range(100));
      track<unknown>(
        kind === 'map'
          ? items.map(work, { concurrency: 4, ordered: false }).toArray()
          : items.forEach(work, { concurrency: 4 }),
      );
      await advance(100);
      expect(done).toEqual(range(30, 1));
    },
  );

  it('overlaps its stages', async () => {
    const step = (n: number) => sleep(10).then(() => n);
    const result = track(pipeline(range(10)).map(step).map(step).forEach(step));
    await advance(119);
    expect(result.status).toBe('pending');
    await advance(1);
    expect(result).toEqual({ status: 'resolved', value: undefined });
  });

  it('stops pulling behind a stalled consumer', async () => {
    const source = counter();
    track(
      pipeline(source)
        .map(async (n) => n, { concurrency: 4 })
        .filter(() => true)
        .batch({ size: 5 })
        .forEach(() => gate().promise),
    );
    await flush();
    expect(source.pulled).toBe(8 + 2 + 5 + 5);
  });

  it('answers several pending next() calls in order', async () => {
    const iterator = pipeline([1, 2])
      .map(async (n) => n)
      [Symbol.asyncIterator]();
    const results = await Promise.all(range(4).map(() => iterator.next()));
    expect(results.map((result) => result.value)).toEqual([1, 2, undefined, undefined]);
  });

  it('runs every stage in the async context of the caller that started the run', async () => {
    const storage = new AsyncLocalStorage();
    const source = new Channel<number>();
    const seen = new Set();
    const note = (item) => (seen.add(storage.getStore()), item);
    const controller = new AbortController();
    const chain = pipeline(source, { signal: controller.signal, onDrop: note })
      .map(note)
      .batch({ size: 2, maxWait: 5 })
      .map(note);
    const iterator = storage.run('owner', () => chain[Symbol.asyncIterator]());
    await storage.run('other', async () => {
      track(iterator.next());
      await source.send(1);
      await advance(5);
      await source.send(2);
      await flush();
      controller.abort();
    });
    expect([...seen]).toEqual(['owner']);
    storage.disable();
  });

  it('does not retain a result in its statistics', async () => {
    const source = new Channel<object>({ capacity: 1 });
    const items = pipeline(source).take(1);
    expect(await isReleased((item) => (source.trySend(item), items.toArray().then(() => {})))).toBe(true);
    expect(items.stats().stages[0]!.emitted).toBe(1);
  });

  it('does not retain an item that has passed through', async () => {
    const source = new Channel<object>();
    track(
      pipeline(source)
        .map(async (item) => item)
        .batch({ size: 1 })
        .forEach(() => {}),
    );
    expect(await isReleased((item) => source.send(item))).toBe(true);
  });
});

describe('batch', () => {
  it.each([
    [{}, [[4, 4], [3, 7], [12], [0, 1, 1, 1]]],
    [{ size: 3 }, [[4, 4], [3, 7], [12], [0, 1, 1], [1]]],
  ])('keeps to maxWeight, and emits a heavier item alone (%o)', async (options, expected) => {
    const weigh = vi.fn((n: number) => n);
    expect(
      await pipeline(expected.flat())
        .batch({ ...options, maxWeight: 10, weigh })
        .toArray(),
    ).toEqual(expected);
    expect(weigh).toHaveBeenCalledTimes(9);
  });

  it('fails on a bad weight, and drops its items', async () => {
    const onDrop = vi.fn();
    const batches = pipeline([1, NaN], { onDrop }).batch({ maxWeight: 5, weigh: (n) => n });
    await expect(batches.toArray()).rejects.toThrow(
      'the result of weigh must be a finite number, 0 or more, got NaN',
    );
    expect(onDrop.mock.calls.map(([item]) => item)).toEqual([1, NaN]);
    expect(() => pipeline([]).batch({ maxWeight: 5 })).toThrow(/^maxWeight needs weigh/);
    expect(() => pipeline([]).batch({})).toThrow(/^size must be/);
  });

  it('emits a short batch maxWait after its first item', async () => {
    const source = new Channel<number>({ capacity: 9 });
    const seen: number[][] = [];
    track(
      pipeline(source)
        .batch({ size: 3, maxWait: 50 })
        .forEach((batch) => seen.push(batch)),
    );
    await advance(500);
    source.trySend(0);
    await advance(30);
    source.trySend(1);
    await advance(19);
    expect(seen).toEqual([]);
    await advance(1);
    for (const item of range(3, 2)) source.trySend(item);
    await flush();
    expect([seen, vi.getTimerCount()]).toEqual([
      [
        [0, 1],
        [2, 3, 4],
      ],
      0,
    ]);
  });
});

describe('onError', () => {
  it('skips a failed item', async () => {
    const onError = vi.fn();
    const odd = (n: number) => (n % 2 ? n : n % 4 ? Promise.reject('async') : throws('sync')());
    expect(await pipeline(range(4)).map(odd, { onError }).toArray()).toEqual([1, 3]);
    expect(onError.mock.calls).toEqual([
      ['sync', 0],
      ['async', 2],
    ]);
  });

  it('is awaited, and fails the run if it throws', async () => {
    const handling = gate();
    const result = track(pipeline([1]).forEach(throws('first'), { onError: () => handling.promise }));
    await flush();
    expect(result.status).toBe('pending');
    handling.fail('second');
    await flush();
    expect(result.error).toBe('second');
    await expect(pipeline([1]).forEach(throws('first'), { onError: throws('third') })).rejects.toBe('third');
  });
});

describe('key', () => {
  it('runs the items of one key in sequence, and other keys concurrently', async () => {
    const { fn, calls, inputs } = manual<string>();
    const result = pipeline(['a1', 'a2', 'b1', 'a3', 'c1'])
      .map(fn, { concurrency: 3, ordered: false, key: (item) => item[0] })
      .toArray();
    expect(inputs()).toEqual(['a1', 'b1', 'c1']);
    for (const index of [1, 0, 3, 4, 2]) {
      calls[index]!.open(calls[index]!.input);
      await flush();
    }
    expect(await result).toEqual(['b1', 'a1', 'a2', 'a3', 'c1']);
  });

  it('fails the run if it throws, and drops the item', async () => {
    const onDrop = vi.fn();
    await expect(pipeline([1], { onDrop }).forEach(() => {}, { key: throws('no key') })).rejects.toBe(
      'no key',
    );
    expect(onDrop.mock.calls).toEqual([[1, 'forEach']]);
  });
});

it('refuses bad arguments', async () => {
  const items = pipeline([1]);
  expect(() => pipeline('a.txt')).toThrow(
    /^source must be an iterable of items, got "a.txt": a string would give its characters/,
  );
  for (const source of [undefined, 5, {}, Promise.resolve([]), function* () {}]) {
    expect(() => pipeline(source as never)).toThrow(/^source must be an iterable or an async iterable, got/);
  }
  for (const name of ['signal', 'timeout', 'pause', 'onProgress', 'onDrop', 'onError', 'name']) {
    expect(() => pipeline([], { [name]: true })).toThrow(new RegExp(`^${name} must be .*, got true`));
  }
  for (const name of ['concurrency', 'ordered', 'key', 'onError', 'name']) {
    expect(() => items.map((n) => n, { [name]: -1 })).toThrow(new RegExp(`^${name} must be .*, got -1`));
  }
  expect(() => items.map((n) => n, 4 as never)).toThrow('options must be an object, got 4');
  expect(() => items.filter(null as never)).toThrow(new TypeError('fn must be a function, got null'));
  expect(() => items.batch(100 as never)).toThrow('options must be an object such as { size: 100 }, got 100');
  expect(() => items.batch({ size: 0 })).toThrow(RangeError);
  expect(() => items.batch({ size: 1, maxWait: -1 })).toThrow(/^maxWait/);
  await expect(items.forEach(() => {}, { concurrency: 0 })).rejects.toBeInstanceOf(RangeError);
});

describe('a key that comes again', () => {
  it('starts at once after its earlier items have all finished', async () => {
    const source = new Channel<string>({ capacity: 2 });
    const run = track(
      pipeline(source)
        .map(async (item) => item, { concurrency: 2, key: () => 'same' })
        .toArray(),
    );
    for (const items of ['ab', 'cd']) {
      for (const item of items) source.trySend(item);
      await flush();
    }
    source.close();
    await flush();
    expect(run.value).toEqual(['a', 'b', 'c', 'd']);
  });
});

describe('an item whose key throws', () => {
  const key = (item: string) => (item === 'bad' ? throws('no key')() : undefined);

  it.each([[['bad', 'a', 'b']], [['a', 'bad', 'b']], [['a', 'b', 'bad']]])(
    'is not queued with the items whose key is undefined (%j)',
    async (items) => {
      const { fn, calls, inputs } = manual<string>();
      const onError = vi.fn();
      const run = track(pipeline(items).forEach(fn, { concurrency: 3, key, onError }));
      await flush();
      expect([inputs(), onError.mock.calls]).toEqual([['a'], [['no key', 'bad']]]);
      for (const index of range(2)) {
        calls[index]!.open();
        await flush();
      }
      expect([run.status, inputs()]).toEqual(['resolved', ['a', 'b']]);
    },
  );

  it('goes to onError under perKey when it is the last', async () => {
    const onError = vi.fn();
    const items = pipeline(['a', 'b', 'bad']).map((item) => item, { key, perKey: {}, onError });
    const run = track(items.toArray());
    await flush();
    expect([run.value, onError.mock.calls]).toEqual([['a', 'b'], [['no key', 'bad']]]);
  });
});
