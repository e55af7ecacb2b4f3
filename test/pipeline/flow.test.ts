import { Channel, merge, pipeline } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  flush,
  gate,
  manual,
  range,
  spendSlice,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

it('taps and reduces', async () => {
  const seen: number[] = [];
  const items = pipeline(range(4)).tap(async (n) => seen.push(n));
  expect([await items.reduce(async (text, n) => text + n, ''), seen]).toEqual(['0123', range(4)]);
  expect(await pipeline([]).reduce(throws('never'), undefined)).toBeUndefined();
});

it('buffers up to its size behind a stalled consumer', async () => {
  const source = counter('async');
  track(
    pipeline(source)
      .buffer(10)
      .forEach(() => gate().promise),
  );
  await flush();
  expect(source.pulled).toBe(11);
});

describe('take', () => {
  it.each([0, 1, 3])('pulls exactly %i and closes the source, while later stages finish', async (count) => {
    const source = counter('async');
    const result = await pipeline(source)
      .take(count)
      .map((n) => flush().then(() => n), { concurrency: 8 })
      .toArray();
    expect([result, source.pulled, source.closed]).toEqual([range(count), count, 1]);
  });

  it('aborts and awaits the earlier stages, and drops their items', async () => {
    const { fn, calls } = manual();
    const { dropped, onDrop } = drops();
    const result = track(pipeline(range(3), { onDrop }).map(fn, { concurrency: 3 }).take(1).toArray());
    calls[1]!.open('spare');
    calls[0]!.open('wanted');
    await flush();
    expect([result.status, calls[2]!.signal.aborted, dropped]).toEqual(['pending', true, [['spare', 'map']]]);
    calls[2]!.fail('not wanted anyway');
    await flush();
    expect(result.value).toEqual(['wanted']);
  });

  it("is not failed by a source's error beyond its count", async () => {
    function* source() {
      yield* range(2);
      throw new Error('beyond');
    }
    expect(await pipeline(source()).buffer(9).take(2).map(flush).toArray()).toHaveLength(2);
  });
});

it('refuses bad arguments', async () => {
  const items = pipeline([1]);
  const map = (options) => () => items.map((n) => n, options);
  expect(map({ retry: 3 })).toThrow('retry must be an object such as { attempts: 3 }, got 3');
  expect(map({ retry: { attempts: 0 } })).toThrow(/^retry\.attempts must be/);
  expect(map({ retry: { rateLimiter: {} } })).toThrow(
    'retry.rateLimiter has no effect here: give rateLimiter to the stage',
  );
  expect(map({ rateLimiter: {} })).toThrow(/^rateLimiter must be a RateLimiter/);
  expect(map({ timeout: -1 })).toThrow(/^timeout must be/);
  const { signal } = new AbortController();
  expect(map({ signal })).toThrow('signal has no effect here: give it to pipeline(source, { signal })');
  await expect((items as any).toArray({ signal })).rejects.toThrow(/^signal has no effect/);
  expect(() => items.buffer(0)).toThrow(/^size must be/);
  expect(() => items.take(-1)).toThrow(/^count must be/);
  expect(() => items.through(1 as never)).toThrow(/^fn must be/);
  await expect((items as any).reduce(() => 0)).rejects.toThrow(/^initial must be given/);
  await expect(items.into([] as never)).rejects.toThrow(/^target must be a Channel or a web WritableStream/);
  await expect(items.into(new Channel(), { close: 0 as never })).rejects.toThrow(
    /^close must be true or false/,
  );
});

it("skips the first items, and numbers each stage's input from 0", async () => {
  const numbered = pipeline('abcd'.split(''))
    .skip(2)
    .map((item, { index }) => item + index);
  expect([await numbered.toArray(), await pipeline([1]).skip(5).toArray()]).toEqual([['c0', 'd1'], []]);
  expect(() => numbered.skip(-1)).toThrow(/^count must be/);
});

it.each([(all) => all, (all) => new Set(all)])(
  'leaves no early rejection among its items unhandled',
  async (wrap) => {
    const rejecting = () => wrap([flush(), Promise.reject('second')]);
    const unhandled = await unhandledDuring(async () => {
      await expect(pipeline(rejecting()).toArray()).rejects.toBe('second');
      await expect(pipeline([0]).flatMap(rejecting).toArray()).rejects.toBe('second');
      await expect(pipeline(merge(rejecting())).toArray()).rejects.toBe('second');
    });
    expect(unhandled).toEqual([]);
  },
);

it('makes no call synchronously once the time slice is used up, even in a short run', async () => {
  const work = vi.fn();
  spendSlice();
  const run = pipeline([1]).forEach(work);
  expect(work).not.toHaveBeenCalled();
  await run;
});
