import { mapAll, merge, type Pipeline, pipeline, track } from 'millrace';
import { describe, expect, it } from 'vitest';
import { itAtScale } from '../support/async.js';

const DEPTH = 1500;
const increment = (item: number) => item + 1;

function nested(source: Iterable<number> | AsyncIterable<number>): Pipeline<number> {
  let items = pipeline(source);
  for (let level = 0; level < DEPTH; level++) items = pipeline(items).map(increment);
  return items;
}

describe('pipelines that read each other, nested more deeply than the stack allows', () => {
  it('give their items', async () => {
    expect(await nested([0, 1]).toArray()).toEqual([DEPTH, DEPTH + 1]);
  });

  it('pass on the failure of the source', async () => {
    function* failing() {
      yield 0;
      throw new Error('broken');
    }
    await expect(nested(failing()).toArray()).rejects.toThrow('broken');
  });

  it('close the source, and settle every tracked item, before an early stop settles', async () => {
    const counts = { read: 0, settled: 0, closed: 0 };
    function* endless() {
      try {
        for (;;) yield counts.read++;
      } finally {
        counts.closed++;
      }
    }
    // The levels have no stages, because each stage would read ahead, and filling them all takes quadratic time.
    let items = pipeline(track(endless(), { onSettled: () => counts.settled++ }));
    for (let level = 0; level < DEPTH; level++) items = pipeline(items);
    expect(await items.take(1).toArray()).toEqual([0]);
    expect(counts).toEqual({ read: counts.read, settled: counts.read, closed: 1 });
  });

  it("fail if a tracked source's callback throws", async () => {
    const source = track([0], { onSettled: () => Promise.reject(new Error('no ack')) });
    await expect(nested(source).toArray()).rejects.toThrow('no ack');
  });
});

it('reads merges that are nested more deeply than the stack allows', async () => {
  let items = merge([1, 2]);
  for (let level = 0; level < 5000; level++) items = merge(items);
  expect(await pipeline(items).toArray()).toEqual([1, 2]);
});

itAtScale('runs more stages than the stack has room for', async () => {
  let items = pipeline([0]);
  for (let stage = 0; stage < 4000; stage++) items = items.map(increment, { name: String(stage) });
  expect(await items.toArray()).toEqual([4000]);
});

itAtScale('runs a function that calls mapAll again, at any depth', async () => {
  const descend = async (depth: number): Promise<number> =>
    depth === DEPTH ? depth : (await mapAll([depth + 1], descend))[0]!;
  expect(await descend(0)).toBe(DEPTH);
});
