import { pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, range, track, useFakeTime } from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

describe('flatMap', () => {
  it('flattens arrays, promises of them and generators', async () => {
    const expand = [
      () => [],
      async () => [1, 2],
      function* () {
        yield 3;
      },
      async function* () {
        yield* [4, 5];
      },
    ];
    expect(
      await pipeline(expand)
        .flatMap((fn): any => fn(), { concurrency: 2 })
        .toArray(),
    ).toEqual(range(5, 1));
  });

  it.each([
    [true, ['30a', '30b', '20a', '20b']],
    [false, ['20a', '30a', '20b', '30b']],
  ])('runs generators side by side (ordered: %s)', async (ordered, expected) => {
    async function* slow(ms: number) {
      for (const part of 'ab') yield sleep(ms).then(() => ms + part);
    }
    const result = track(pipeline([30, 20]).flatMap(slow, { concurrency: 2, ordered }).toArray());
    await advance(80);
    expect(result.value).toEqual(expected);
  });

  it('reads an endless iterable only as needed, and closes it', async () => {
    const inner = counter();
    expect(
      await pipeline([1])
        .flatMap(() => inner)
        .take(3)
        .toArray(),
    ).toEqual(range(3));
    expect(inner).toMatchObject({ pulled: 3, closed: 1 });
  });

  it("drops the rest of an array, and awaits a generator's running step", async () => {
    const { dropped, onDrop } = drops();
    const step = gate();
    async function* slow() {
      await step.promise;
      yield 'late';
    }
    const items = pipeline([['a', 'b', 'c'], slow()], { onDrop }).flatMap((inner): any => inner, {
      concurrency: 2,
    });
    const result = track(items.forEach(() => Promise.reject('why')));
    await flush();
    expect(result.status).toBe('pending');
    step.open();
    await flush();
    expect([result.error, dropped.map(([item]) => item)]).toEqual(['why', ['b', 'c', 'late']]);
  });

  it('fails on a string or a failing iterable, unless onError skips the item', async () => {
    function* broken() {
      yield 1;
      throw new Error('inner');
    }
    await expect(
      pipeline(['ab'])
        .flatMap((text) => text)
        .toArray(),
    ).rejects.toThrow(/^the result of the stage "flatMap" must be/);
    const onError = vi.fn();
    expect(
      await pipeline([broken(), [2]])
        .flatMap((inner) => inner, { onError })
        .toArray(),
    ).toEqual([1, 2]);
    expect(onError).toHaveBeenCalledOnce();
  });
});
