import { Channel, PauseTokenSource, pipeline, sleep } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, flush, gate, range, track, useFakeTime } from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

describe('through', () => {
  async function* sums(items: AsyncIterable<number>) {
    let sum = 0;
    for await (const item of items) yield (sum += item);
    yield 'end';
  }

  it('keeps state, flushes at the end, and takes a nested pipeline', async () => {
    const nested = (items: AsyncIterable<number>) =>
      pipeline(items).map(async (n) => n + 1, { concurrency: 4 });
    expect(await pipeline(range(3)).through(nested).through(sums).toArray()).toEqual([1, 3, 6, 'end']);
  });

  it('closes the source when the generator leaves early', async () => {
    const source = counter();
    async function* first(items: AsyncIterable<number>) {
      for await (const item of items) return yield item;
    }
    expect([await pipeline(source).through(first).toArray(), source.pulled, source.closed]).toEqual([
      [0],
      1,
      1,
    ]);
  });

  it("throws the source's error into the generator, after the items", async () => {
    const source = new Channel<number>({ capacity: 1 });
    source.trySend(5);
    source.close('why');
    const seen: unknown[] = [];
    await expect(
      pipeline(source)
        .through(sums)
        .forEach((item) => seen.push(item)),
    ).rejects.toBe('why');
    expect(seen).toEqual([5]);
  });

  it('does not flush on an abort, and is awaited', async () => {
    const cleanup = gate();
    const { dropped, onDrop } = drops();
    async function* stage(items: AsyncIterable<number>) {
      try {
        yield* sums(items);
      } finally {
        await cleanup.promise;
      }
    }
    const result = track(pipeline(new Channel<number>(), { timeout: 5, onDrop }).through(stage).toArray());
    await advance(100);
    expect(result.status).toBe('pending');
    cleanup.open();
    await flush();
    expect([result.error.name, dropped]).toEqual(['TimeoutError', []]);
  });

  it('is work to a pause only while it is not waiting for input', async () => {
    const source = new PauseTokenSource();
    const items = new Channel<number>({ capacity: 9 });
    async function* slow(inputs: AsyncIterable<number>) {
      for await (const input of inputs) if (await sleep(10).then(() => input > 9)) yield input;
    }
    track(pipeline(items, { pause: source.token }).through(slow).toArray());
    await flush();
    await source.pause({ timeout: 0 });
    source.resume();
    for (const item of range(3)) items.trySend(item);
    await flush();
    const pause = track(source.pause());
    await advance(9);
    expect(pause.status).toBe('pending');
    await advance(100);
    expect([pause.status, items.size]).toEqual(['resolved', 2]);
  });

  it('refuses a function that gives no iterable', async () => {
    await expect(
      pipeline([1])
        .through((() => 5) as never)
        .toArray(),
    ).rejects.toThrow(/^the result of the stage "through" must be/);
  });
});
