import { Channel, fromCallback, latest, merge, pipeline, zip } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  flush,
  gate,
  microtasks,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';
import { counter, drops, trackedSource } from '../support/sources.js';

useFakeTime();

function channelOf(...items: unknown[]) {
  const dropped: unknown[] = [];
  const channel = new Channel({ capacity: 9, onDrop: (item) => void dropped.push(item) });
  for (const item of items) channel.trySend(item);
  return { channel, dropped };
}

const iterableOf = (next: () => IteratorResult<unknown>) => ({ [Symbol.iterator]: () => ({ next }) });

async function nextValues(iterator: AsyncIterator<unknown>, count: number) {
  const values: unknown[] = [];
  while (values.length < count) values.push((await iterator.next()).value);
  return values;
}

describe('merge', () => {
  it('receives from a channel again after cancelling an earlier receive', async () => {
    const { channel } = channelOf();
    const items = merge(channel, ['x']);
    expect([(await items.next()).value, channel.stats().waiting]).toEqual(['x', 0]);
    const next = track(items.next());
    channel.trySend(1);
    await flush();
    expect(next.value).toEqual({ done: false, value: 1 });
  });

  it('cancels the receives of an inner merge of 64 channels, and restarts them for the next item', async () => {
    const channels = range(64).map(() => new Channel({ capacity: 1 }));
    const items = merge(merge(...channels), ['x']);
    await items.next();
    expect(channels.filter((channel) => channel.stats().waiting > 0)).toHaveLength(0);
    channels[5]!.trySend(5);
    const next = track(items.next());
    await flush();
    expect(next.value).toEqual({ done: false, value: 5 });
  });

  it('alternates between sources after a slow source becomes ready', async () => {
    const slow = gate<string>();
    const items = merge([slow.promise, 'b', 'c'], [1, 2, 3, 4]);
    await items.next();
    slow.open('a');
    await flush();
    expect(await nextValues(items, 6)).toEqual([2, 'a', 3, 'b', 4, 'c']);
  });

  it('reads no other source after a source has failed', async () => {
    const other = counter();
    await expect(merge(iterableOf(throws('why')), other).next()).rejects.toBe('why');
    expect(other).toMatchObject({ pulled: 0, closed: 1 });
  });

  it('reads no other source after a source has aborted the run', async () => {
    const [controller, other] = [new AbortController(), counter()];
    const aborting = iterableOf(() => (controller.abort('stop'), { done: true, value: undefined }));
    await expect(pipeline(merge(aborting, other), { signal: controller.signal }).toArray()).rejects.toBe(
      'stop',
    );
    expect(other).toMatchObject({ pulled: 0, closed: 1 });
  });
});

describe.each(Object.entries({ zip, latest }))('%s', (name, combine: any) => {
  it('refuses a tracked source, even one that is merged with others', () => {
    const refusal = new TypeError(
      `${name} cannot take a tracked source, since it cannot say which input made an output`,
    );
    expect(() => combine([1], trackedSource([1]).items)).toThrow(refusal);
    expect(() => combine(merge([1], trackedSource([1]).items))).toThrow(refusal);
  });

  it('ends when a source is empty, without waiting for a silent source', async () => {
    const result = track(pipeline(combine([1, 2], [], new Channel())).toArray());
    await flush();
    expect(result.value).toEqual([]);
  });

  it('takes no item after an abort and loses no item, whichever microtask the abort comes in', async () => {
    const abortAfter = async (delay: number) => {
      const channels = [channelOf('a', 'b', 'c').channel, channelOf(1, 2, 3).channel];
      const left = () => channels[0]!.size + channels[1]!.size;
      const [{ dropped, onDrop }, controller] = [drops(), new AbortController()];
      const seen: unknown[] = [];
      const run = pipeline(combine(...channels), { signal: controller.signal, onDrop }).forEach((tuple) =>
        seen.push(tuple),
      );
      await microtasks(delay);
      controller.abort('stop');
      const leftAtAbort = left();
      await expect(run).rejects.toBe('stop');
      await flush();
      const accounted = new Set([...seen, ...dropped.map(([item]) => item)].flat());
      expect([left(), accounted.size]).toEqual([leftAtAbort, 6 - leftAtAbort]);
      expect(channels.map((channel) => channel.stats().waiting)).toEqual([0, 0]);
    };
    await flush();
    expect(await unhandledDuring(() => Promise.all(range(16).map(abortAfter)))).toEqual([]);
  });
});

describe('zip', () => {
  it('ends with its shortest source while another is silent', async () => {
    const result = track(pipeline(zip(channelOf('a').channel, [1])).toArray());
    await flush();
    expect(result.value).toEqual([['a', 1]]);
  });

  it("gives each item of a tuple that is never used to its own source's onDrop", async () => {
    const [a, b] = [channelOf('a'), channelOf('b')];
    const items = zip(zip(a.channel, b.channel), new Channel());
    track(items.next());
    await flush();
    await items.return!();
    expect([a.dropped, b.dropped]).toEqual([['a'], ['b']]);
  });
});

describe('latest', () => {
  it('does not drop a delivered item when a later tuple that contains the item is never used', async () => {
    const onDrop = vi.fn();
    const steady = new Channel({ capacity: 1, onDrop });
    steady.trySend('a');
    const items = zip(latest(steady, [1, 2]), channelOf('x').channel);
    expect((await items.next()).value).toEqual([['a', 1], 'x']);
    track(items.next());
    await flush();
    await items.return!();
    expect(onDrop).not.toHaveBeenCalled();
  });

  it('takes 1,024 sources and no more', () => {
    const many = (count: number) => () => latest(...range(count).map(() => []));
    expect(many(1024)).not.toThrow();
    expect(many(1025)).toThrow(new RangeError('sources must number at most 1024, got 1025'));
  });
});

it("gives the newest item of an unused tuple from latest to the onDrop of that item's source", async () => {
  const dropped: unknown[] = [];
  const pushed = (items: number[]) =>
    fromCallback<number>((push) => items.forEach((item) => push(item)), {
      onDrop: (item) => dropped.push(item),
    });
  const ended = gate();
  async function* one() {
    yield 'only';
    await ended.promise;
  }
  const tuples = zip(latest(pushed([1, 2]), pushed([10])), one());
  expect((await tuples.next()).value).toEqual([[1, 10], 'only']);
  const last = tuples.next();
  await flush();
  ended.open();
  expect([(await last).done, dropped]).toEqual([true, [2]]);
});
