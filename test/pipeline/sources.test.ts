import { EventEmitter, getEventListeners } from 'node:events';
import {
  Broadcast,
  Channel,
  fromCallback,
  fromEvent,
  latest,
  merge,
  OverflowError,
  pipeline,
  zip,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  itAtScale,
  FALSY,
  flush,
  gate,
  isReleased,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

const all = (items) => pipeline(items).toArray();

async function* silent() {
  yield await gate().promise;
}

async function* failing(error: unknown, ...items: unknown[]) {
  yield* items;
  await flush();
  throw error;
}

describe.each(Object.entries({ merge, zip, latest }))('%s', (_, combine: any) => {
  it('ends a pending next() on return(), and closes each source once', async () => {
    const [source, channel] = [counter('async', 0), new Channel()];
    const closed = vi.fn(() => ({ done: true }));
    const hanging = { [Symbol.asyncIterator]: () => ({ next: () => gate().promise, return: closed }) };
    const iterator = combine(hanging, silent(), channel);
    const nexts = range(2000).map(() => iterator.next());
    await flush();
    expect(await iterator.return()).toEqual({ done: true });
    expect((await Promise.all(nexts)).every((result) => result.done)).toBe(true);
    expect([closed.mock.calls.length, channel.stats().waiting, channel.closed]).toEqual([1, 0, false]);
    await combine(source).return();
    expect(source).toMatchObject({ pulled: 0, closed: 1 });
  });

  it.each(FALSY)('fails with %o after the items before it, and closes the other sources', async (error) => {
    const other = new Channel({ capacity: 9 });
    other.trySend('x');
    const seen: unknown[] = [];
    await expect(pipeline(combine(failing(error, 1), other)).forEach((item) => seen.push(item))).rejects.toBe(
      error,
    );
    expect([new Set(seen.flat()), other.stats().waiting]).toEqual([new Set([1, 'x']), 0]);
  });

  it('is empty with no sources, and refuses a bad one', async () => {
    expect(await all(combine())).toEqual([]);
    expect(() => combine([], 'text')).toThrow(/^sources\[1\] must be an iterable of items/);
  });

  it("gives the items that it has read ahead to the pipeline's onDrop", async () => {
    const sources = [counter('async'), counter('async')];
    const { dropped, onDrop } = drops();
    const taken = await pipeline(combine(...sources), { onDrop })
      .take(1)
      .toArray();
    expect(taken.flat().length + dropped.length).toBe(sources[0]!.pulled + sources[1]!.pulled);
  });
});

describe('merge', () => {
  it('alternates between ready sources', async () => {
    expect(await all(merge([1, 2, 3], ['a'], [true, false]))).toEqual([1, 'a', true, 2, false, 3]);
  });

  it('takes an item from a channel only for a pending next()', async () => {
    const [a, b] = [new Channel({ capacity: 9 }), new Channel({ capacity: 9 })];
    const iterator = merge(a, b);
    const first = iterator.next();
    b.trySend('b');
    a.trySend('a');
    expect([await first, await iterator.return!(), a.size]).toEqual([
      { done: false, value: 'b' },
      { done: true },
      1,
    ]);
  });

  it("keeps its place in one channel's queue when another ends", async () => {
    const [a, b] = [new Channel(), new Channel()];
    const [merged, later] = [track(merge(a, b).next()), track(a.receive())];
    b.close();
    await flush();
    await a.send(1);
    await flush();
    expect([merged.value, later.status]).toEqual([{ value: 1, done: false }, 'pending']);
  });

  it("gives an undelivered copy of a published item to its subscriber's onDrop", async () => {
    const broadcast = new Broadcast();
    const onDrop = vi.fn();
    const iterator = merge(broadcast.subscribe({ onDrop }), broadcast.subscribe({ onDrop }));
    await Promise.all([broadcast.publish(1), iterator.next()]);
    await iterator.return!();
    expect(onDrop.mock.calls).toEqual([[1]]);
  });

  it.each([0, 5])('loses nothing among many channels of capacity %i', async (capacity) => {
    const channels = range(100).map(() => new Channel({ capacity }));
    const iterator = merge(...channels);
    const first = iterator.next();
    for (const n of [7, 8, 9]) channels[n]!.trySend(n);
    expect([(await first).value, (await iterator.next()).value]).toEqual([7, 8]);
    await iterator.return!();
    expect(channels.map((channel) => channel.stats().waiting + channel.size)).toEqual(
      range(100).map((n) => Number(n === 9)),
    );
  });

  it('can be read by two pipelines at once', async () => {
    const items = merge(counter('async', 10));
    const shares = await Promise.all([all(items), all(items)]);
    expect(shares).toEqual([
      [0, 2, 4, 6, 8],
      [1, 3, 5, 7, 9],
    ]);
  });

  it('ends with its channels, or with their error', async () => {
    const [a, b, c] = range(3).map(() => new Channel());
    const [clean, broken] = [all(merge(a!, b!)), all(merge(c!, silent()))];
    a!.close();
    await b!.send(1);
    b!.close();
    c!.close('why');
    await Promise.all([expect(clean).resolves.toEqual([1]), expect(broken).rejects.toBe('why')]);
  });

  it('reads a silent source once, and does not retain the items of a busy source', async () => {
    const next = vi.fn(() => gate<never>().promise);
    const busy = new Channel<object>();
    track(pipeline(merge({ [Symbol.asyncIterator]: () => ({ next }) }, busy)).forEach(() => {}));
    for (const _ of range(100)) await busy.send({});
    expect([await isReleased((item) => busy.send(item)), next.mock.calls.length]).toEqual([true, 1]);
  });
});

describe('zip', () => {
  it('pairs items until the shortest source ends, and drops the unpaired', async () => {
    const { dropped, onDrop } = drops();
    expect(await pipeline(zip(counter(), ['a', undefined]), { onDrop }).toArray()).toEqual([
      [0, 'a'],
      [1, undefined],
    ]);
    expect(dropped).toEqual([[2, 'source']]);
    expect(await all(zip([], silent()))).toEqual([]);
  });

  it.each([(channel) => channel, merge])(
    "gives an unpaired item to its channel's onDrop outside a pipeline",
    async (wrap) => {
      const onDrop = vi.fn();
      const channel = new Channel({ capacity: 3, onDrop });
      for (const item of range(3)) channel.trySend(item);
      for await (const _ of zip(wrap(channel), ['x']));
      expect([onDrop.mock.calls, channel.size]).toEqual([[[1]], 1]);
    },
  );
});

describe('latest', () => {
  it('gives a tuple for each item, once every source has given one', async () => {
    const [a, b] = [new Channel(), new Channel()];
    const result = all(latest(a, b));
    for (const [channel, item] of [
      [a, 1],
      [b, 'x'],
      [a, 2],
      [b, 'y'],
    ] as const)
      await channel.send(item).then(flush);
    a.close();
    await b.send('z');
    b.close();
    expect(await result).toEqual([
      [1, 'x'],
      [2, 'x'],
      [2, 'y'],
      [2, 'z'],
    ]);
  });

  itAtScale('is empty if any source is empty, and accepts up to 1,024 sources', async () => {
    expect(await all(latest([1, 2], []))).toEqual([]);
    const many = (count: number) => latest(...range(count).map(() => [0, 1]));
    expect(await pipeline(many(1024)).take(5).map(flush).toArray()).toHaveLength(5);
    expect(() => many(1025)).toThrow('sources must number at most 1024, got 1025');
  });
});

describe('fromEvent', () => {
  it.each([
    ['error', range(1024), range(976, 1024)],
    ['drop-newest', range(1024), range(976, 1024)],
    ['drop-oldest', range(1024, 976), range(976)],
  ] as const)(
    'handles 2,000 events in one tick with overflow %s, and never throws from emit',
    async (overflow, kept, lost) => {
      const emitter = new EventEmitter();
      const [seen, dropped]: unknown[][] = [[], []];
      const events = fromEvent(emitter, 'data', { overflow, onDrop: (item) => dropped!.push(item) });
      const result = track(pipeline(events).forEach((item) => seen!.push(item)));
      for (const item of range(2000)) emitter.emit('data', item);
      await flush();
      expect([seen, dropped]).toEqual([kept, lost]);
      expect(result.error).toEqual(
        overflow === 'error'
          ? new OverflowError('fromEvent(data) overflowed its capacity of 1024')
          : undefined,
      );
      expect(emitter.eventNames()).toHaveLength(overflow === 'error' ? 0 : 2);
    },
  );

  it('subscribes on the first read, and unsubscribes when the run stops', async () => {
    const target = new EventTarget();
    const { dropped, onDrop } = drops();
    const items = pipeline(fromEvent(target, 'ping'), { onDrop }).take(1);
    expect(getEventListeners(target, 'ping')).toEqual([]);
    const result = items.toArray();
    const events = range(2).map(() => new Event('ping'));
    for (const event of events) target.dispatchEvent(event);
    expect((await result)[0]).toBe(events[0]);
    expect([dropped, getEventListeners(target, 'ping')]).toEqual([[[events[1], 'source']], []]);
  });

  it('subscribes as soon as the run starts, even when the time slice is used up', () => {
    const [emitter, busy] = [new EventEmitter(), new Channel({ overflow: 'drop-newest' })];
    for (const _ of range(100_000)) void busy.send(0);
    track(
      pipeline(fromEvent(emitter, 'data'))
        .through(async function* (items) {
          yield* items;
        })
        .batch({ size: 2 })
        .forEach(() => {}),
    );
    expect(emitter.listenerCount('data')).toBe(1);
    return flush();
  });

  it.each(['end', ['close', 'end']])('ends on %o, after the buffered items', async (until) => {
    const emitter = new EventEmitter();
    const result = all(fromEvent(emitter, 'data', { until }));
    for (const [index, name] of ['data', 'data', 'end', 'data'].entries()) emitter.emit(name, index);
    expect([await result, emitter.eventNames()]).toEqual([[0, 1], []]);
    expect(() => fromEvent(emitter, 'data', { until: [1 as never] })).toThrow(
      "until must be an event's name, got 1",
    );
  });

  it("fails on an emitter's error, unless that is the event asked for", async () => {
    const emitter = new EventEmitter();
    const [data, errors] = [fromEvent(emitter, 'data'), fromEvent(emitter, 'error')];
    const results = Promise.allSettled([data.next(), data.next(), errors.next()]);
    emitter.emit('data', 1, 2);
    emitter.emit('error', 'why');
    expect((await results).map((result: any) => result.reason ?? result.value.value)).toEqual([
      1,
      'why',
      'why',
    ]);
    expect((await results)[2]!.status).toBe('fulfilled');
  });

  it('refuses bad arguments', () => {
    expect(() => fromEvent({} as never, 'a')).toThrow(/^source must be an EventEmitter or an EventTarget/);
    expect(() => fromEvent(new EventEmitter(), undefined as never)).toThrow(/^name must be an event's name/);
    for (const name of ['capacity', 'overflow', 'onDrop', 'onError', 'signal']) {
      expect(() => fromEvent(new EventEmitter(), 'a', { [name]: 0 })).toThrow(new RegExp(`^${name} must be`));
    }
    expect(() => fromCallback(1 as never)).toThrow(/^subscribe must be a function/);
  });
});

describe('fromCallback', () => {
  it('gives falsy items, ends on stop, and cleans up once', async () => {
    const cleanup = vi.fn();
    const source = fromCallback((push, stop) => {
      for (const item of FALSY) push(item);
      stop();
      stop('late');
      return { [Symbol.dispose]: cleanup };
    });
    expect([await all(source), await source.return!(), cleanup.mock.calls.length]).toEqual([
      FALSY,
      { done: true },
      1,
    ]);
  });

  it.each([
    ['stop', (push, stop) => (push(1), stop(null))],
    ['subscribe', (push) => (push(1), throws(null)())],
    ['cleanup', (push, stop) => (push(1), stop(), throws(null))],
  ])('fails after the buffered items with the error of %s', async (_, subscribe) => {
    const source = fromCallback(subscribe as never);
    expect(await source.next()).toEqual({ done: false, value: 1 });
    await expect(source.next()).rejects.toBeNull();
  });

  it('ends a pending next() at once on return(), which awaits the cleanup', async () => {
    const cleanup = gate();
    const source = fromCallback(() => () => cleanup.promise);
    const [next, returned] = [track(source.next()), track(source.return!())];
    await flush();
    expect([next.value, returned.status]).toEqual([{ done: true }, 'pending']);
    cleanup.fail('cleanup');
    await flush();
    expect(returned.error).toBe('cleanup');
  });

  it('unsubscribes on abort, even while nobody pulls', async () => {
    const controller = new AbortController();
    const [cleanup, onDrop] = [vi.fn(), vi.fn()];
    const source = fromCallback((push) => (push(1), push(2), cleanup), { signal: controller.signal, onDrop });
    await source.next();
    controller.abort('stop');
    await flush();
    expect([cleanup.mock.calls.length, onDrop.mock.calls]).toEqual([1, [[2]]]);
    await expect(source.next()).rejects.toBe('stop');
  });
});
