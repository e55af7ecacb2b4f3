import { Channel, PauseTokenSource, pipeline, sleep } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, flush, gate, manual, range, track, useFakeTime } from '../support/async.js';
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

  it('closes the source when the generator returns early', async () => {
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

  it('delays a pause only while the generator is not waiting for input', async () => {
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

async function* same<T>(items: AsyncIterable<T>) {
  for await (const item of items) yield item;
}

/** Stands for a call whose result needs its signal, as a response's body does. */
function opener() {
  const signals: AbortSignal[] = [];
  const open = (n: number, { signal }) => (signals.push(signal), n);
  return { open, signals, aborted: () => signals.map((signal) => signal.aborted) };
}

const stall = (_, { signal }) => sleep(Infinity, { signal });

describe("the input of through's generator", () => {
  it.each([
    ['is waiting for it', 0],
    ['first reads it later', 10],
  ])("throws the abort's reason into a generator that %s", async (_, delay) => {
    const controller = new AbortController();
    const caught: unknown[] = [];
    async function* stage(items: AsyncIterable<number>) {
      if (delay > 0) await sleep(delay);
      try {
        yield* same(items);
      } catch (error) {
        caught.push(error);
      }
    }
    const run = track(
      pipeline(new Channel<number>(), { signal: controller.signal }).through(stage).toArray(),
    );
    await flush();
    controller.abort('why');
    await advance(10);
    expect([run.error, caught]).toEqual(['why', ['why']]);
  });

  it('may go unread, and is empty once the generator has ended', async () => {
    const source = counter();
    const { dropped, onDrop } = drops();
    let input!: AsyncIterable<number>;
    const outputs = pipeline(source, { onDrop }).through((items) => ((input = items), ['own']));
    expect([await outputs.toArray(), source.pulled, source.closed, dropped]).toEqual([['own'], 0, 1, []]);
    const late = track(input[Symbol.asyncIterator]().next());
    await flush();
    expect(late.value).toEqual({ done: true, value: undefined });
  });

  it("closes the source when the generator's loop breaks, though the generator keeps running", async () => {
    const source = counter();
    const { dropped, onDrop } = drops();
    async function* stage(items: AsyncIterable<number>) {
      for await (const item of items) if (item === 1) break;
      yield await sleep(10).then(() => 'late');
    }
    const run = track(pipeline(source, { onDrop }).through(stage).toArray());
    await flush();
    expect([run.status, source.closed]).toEqual(['pending', 1]);
    await advance(10);
    expect([run.value, dropped]).toEqual([['late'], []]);
  });

  it.each([
    ['closes its input', 'pipeline has ended'],
    ['returns', 'the stage "through" has ended'],
  ])('drops an item that a pause kept from a generator that then %s', async (how, message) => {
    const pause = new PauseTokenSource();
    const { dropped, onDrop } = drops();
    const { fn, calls } = manual();
    const giveUp = gate();
    async function* stage(items: AsyncIterable<string>) {
      const input = items[Symbol.asyncIterator]();
      await Promise.race([input.next(), giveUp.promise]);
      if (how === 'closes its input') await input.return!();
      yield* [];
    }
    const run = track(pipeline([0], { pause: pause.token, onDrop }).map(fn).through(stage).toArray());
    await flush();
    track(pause.pause());
    calls[0]!.open('kept');
    await flush();
    giveUp.open();
    await flush();
    pause.resume();
    await flush();
    expect([run.value, dropped]).toEqual([[], [['kept', 'through']]]);
    expect(calls[0]!.signal.reason.message).toBe(message);
  });
});

describe('signals across through', () => {
  it('aborts the signals of the generator and its input while an output is still in the pipeline', async () => {
    const { open, aborted } = opener();
    async function* stage(items: AsyncIterable<number>, context) {
      for await (const item of items) yield open(item, context);
    }
    track(pipeline([0], { timeout: 5 }).map(open).through(stage).forEach(stall));
    await flush();
    expect(aborted()).toEqual([false, false]);
    await advance(5);
    expect(aborted()).toEqual([true, true]);
  });

  it("aborts the signals of a nested pipeline's output, but not of an input that was filtered out", async () => {
    const [outer, inner] = [opener(), opener()];
    const nested = (items: AsyncIterable<number>) =>
      pipeline(items)
        .filter((n) => sleep(n + 1).then(() => n === 0), { concurrency: 2 })
        .map(inner.open);
    track(pipeline([0, 1], { timeout: 5 }).map(outer.open).through(nested).forEach(stall));
    await advance(5);
    expect([outer.aborted(), inner.aborted()]).toEqual([[true, false], [true]]);
  });

  it('on a break, does not abort the signal of an input whose output was delivered', async () => {
    const { open, aborted } = opener();
    async function* twice(items: AsyncIterable<number>) {
      for await (const item of items) yield* [item, item];
    }
    for await (const _ of pipeline([0]).map(open).through(twice)) {
      await flush();
      break;
    }
    expect(aborted()).toEqual([false]);
  });

  it('on a break, aborts the signal of the input that the generator is working on', async () => {
    const { open, signals, aborted } = opener();
    async function* stage(items: AsyncIterable<number>) {
      for await (const item of items) {
        yield item;
        await sleep(Infinity, { signal: signals[item] });
      }
    }
    const outputs = pipeline([0]).map(open).through(stage)[Symbol.asyncIterator]();
    await outputs.next();
    await flush();
    const left = track(outputs.return!());
    await flush();
    expect([left.status, aborted()]).toEqual(['resolved', [true]]);
  });

  it('closes, unread, the result of a function that aborts the run', async () => {
    const controller = new AbortController();
    const result = counter();
    const outputs = pipeline([0], { signal: controller.signal }).through(
      () => (controller.abort('why'), result),
    );
    await expect(outputs.toArray()).rejects.toBe('why');
    expect([result.pulled, result.closed]).toEqual([0, 1]);
  });
});

describe('the statistics of through', () => {
  it('counts an output as held, and the time as blocked, only while it waits for the next stage', async () => {
    const { fn, calls } = manual();
    const outputs = pipeline(range(2)).through(same);
    expect(outputs.stats().stages[1]!.held).toBe(0);
    track(outputs.forEach(fn));
    await flush();
    await advance(10);
    expect(outputs.stats().stages[1]).toMatchObject({ emitted: 1, held: 1, running: 0, blockedTime: 10 });
    calls[0]!.open();
    await flush();
    await advance(10);
    expect(outputs.stats().stages[1]).toMatchObject({ emitted: 2, held: 0, failed: 0, blockedTime: 10 });
  });

  it('holds nothing, and runs nothing, in a run that starts paused', async () => {
    const pause = new PauseTokenSource();
    await pause.pause();
    const outputs = pipeline([0], { pause: pause.token }).through(same);
    track(outputs.toArray());
    await advance(10);
    expect(outputs.stats().stages[1]).toMatchObject({ held: 0, running: 0, blockedTime: 0 });
  });

  it('counts a generator that throws as one failure', async () => {
    async function* stage(items: AsyncIterable<number>) {
      yield* same(items);
      throw 'why';
    }
    const outputs = pipeline([0]).through(stage);
    await expect(outputs.toArray()).rejects.toBe('why');
    expect(outputs.stats().stages[1]).toMatchObject({ emitted: 1, failed: 1, running: 0 });
  });

  it('counts a generator as running until it has ended, even after the run stops', async () => {
    async function* stage() {
      yield await sleep(10);
    }
    const outputs = pipeline([0], { timeout: 5 }).through(stage);
    const run = track(outputs.toArray());
    await advance(5);
    expect([run.status, outputs.stats().stages[1]!.running]).toEqual(['pending', 1]);
    await advance(5);
    expect([run.status, outputs.stats().stages[1]!.running]).toEqual(['rejected', 0]);
  });
});
