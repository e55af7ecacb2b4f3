import { Channel, PauseTokenSource, pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, manual, range, track, useFakeTime } from '../support/async.js';
import { counter, drops, trackedSource } from '../support/sources.js';

useFakeTime();

const stall = (_, { signal }) => sleep(Infinity, { signal });

describe('batch', () => {
  it('keeps its last, short batch until a slow consumer is ready', async () => {
    const { fn, calls, inputs } = manual<number[]>();
    const batches = pipeline(range(5)).batch({ size: 3 });
    const run = track(batches.forEach(fn));
    await flush();
    expect(batches.stats().stages[1]).toMatchObject({ received: 5, emitted: 1, held: 2 });
    calls[0]!.open();
    await flush();
    calls[1]!.open();
    await flush();
    expect([run.status, inputs()]).toEqual(['resolved', [range(3), [3, 4]]]);
  });

  it('emits a batch of exactly maxWeight without waiting for another item', async () => {
    const source = new Channel<number>({ capacity: 2 });
    const { fn, inputs } = manual<number[]>();
    track(
      pipeline(source)
        .batch({ maxWeight: 10, weigh: (n) => n })
        .forEach(fn),
    );
    for (const item of [4, 6]) source.trySend(item);
    await flush();
    expect(inputs()).toEqual([[4, 6]]);
  });

  it('does not weigh an item that arrives during a pause until the pause ends', async () => {
    const pause = new PauseTokenSource();
    const { fn, calls } = manual();
    const weigh = vi.fn((n: number) => n);
    const run = pipeline([0, 1], { pause: pause.token }).map(fn).batch({ maxWeight: 10, weigh }).toArray();
    const paused = pause.pause();
    calls[0]!.open(6);
    await paused;
    await flush();
    expect(weigh).not.toHaveBeenCalled();
    pause.resume();
    await flush();
    calls[1]!.open(7);
    expect(await run).toEqual([[6], [7]]);
  });

  it('drops each item once, and leaves no timer, when weigh aborts the run', async () => {
    const controller = new AbortController();
    const { dropped, onDrop } = drops();
    const weigh = (n: number) => (n === 1 && controller.abort('why'), 1);
    const batches = pipeline(range(3), { signal: controller.signal, onDrop }).batch({
      maxWeight: 9,
      maxWait: 50,
      weigh,
    });
    await expect(batches.toArray()).rejects.toBe('why');
    expect(dropped).toEqual([0, 1].map((n) => [n, 'batch']));
    expect([batches.stats().stages[1]!.held, vi.getTimerCount()]).toEqual([0, 0]);
  });

  it('asks for a size when its options are null', () => {
    expect(() => pipeline([]).batch(null as never)).toThrow(/^(size|options) must be/);
  });
});

describe('buffer', () => {
  it('emits its buffered items after the source has ended', async () => {
    const seen: number[] = [];
    const run = track(
      pipeline(range(4))
        .buffer(9)
        .forEach((n) => sleep(10).then(() => seen.push(n))),
    );
    await advance(40);
    expect([run.status, seen]).toEqual(['resolved', range(4)]);
  });

  it('emits each item as it arrives, and ends when the source ends', async () => {
    const source = new Channel<string>();
    const items = pipeline(source).buffer(2);
    const run = track(items.toArray());
    await source.send('a');
    await flush();
    expect(items.stats().stages[1]).toMatchObject({ received: 1, emitted: 1, held: 0 });
    source.close();
    await flush();
    expect(run.value).toEqual(['a']);
  });

  it('counts its buffered items, and drops them in order when the run stops', async () => {
    const { dropped, onDrop } = drops();
    const { items, settled } = trackedSource(counter());
    const buffered = pipeline(items, { onDrop, timeout: 5 }).buffer(3);
    const run = track(buffered.forEach(stall));
    await flush();
    expect(buffered.stats().stages[1]).toMatchObject({ received: 4, emitted: 1, held: 3 });
    await advance(5);
    expect([run.error.name, dropped]).toEqual(['TimeoutError', [1, 2, 3].map((n) => [n, 'buffer'])]);
    expect(settled.sort()).toEqual(range(4).map((n) => `${n} unfinished`));
    expect(buffered.stats().stages[1]).toMatchObject({ dropped: 3, held: 0 });
  });
});
