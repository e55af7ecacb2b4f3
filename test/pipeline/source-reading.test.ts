import { Channel, PauseTokenSource, pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, manual, throws, track, useFakeTime } from '../support/async.js';
import { counter } from '../support/sources.js';

useFakeTime();

const syncSource = (iterator: object) => ({ [Symbol.iterator]: () => iterator }) as Iterable<unknown>;
const asyncSource = (iterator: object) =>
  ({ [Symbol.asyncIterator]: () => iterator }) as AsyncIterable<unknown>;

describe('a source', () => {
  it.each([
    ['an array whose getter throws', () => Object.defineProperty([0], 0, { get: throws('bad') }), 'bad'],
    ['an iterable that cannot be opened', () => ({ [Symbol.iterator]: throws('bad') }), 'bad'],
    ['an async iterator whose next() throws at once', () => asyncSource({ next: throws('bad') }), 'bad'],
    ['an async iterator with no result', () => asyncSource({ next: async () => {} }), expect.any(TypeError)],
    [
      'an async iterator whose item rejects',
      () => asyncSource({ next: async () => ({ value: Promise.reject('bad') }) }),
      'bad',
    ],
  ])('fails the run if it is %s', async (_, make, error) => {
    const items = pipeline<unknown>(make()).take(1);
    const run = track(items.toArray());
    await flush();
    expect(run).toEqual({ status: 'rejected', error });
    expect(items.stats().stages[0]).toMatchObject({ failed: 1, running: 0 });
  });

  it('needs no return()', async () => {
    const ones = syncSource({ next: () => ({ value: 1 }) });
    expect(await pipeline(ones).take(2).toArray()).toEqual([1, 1]);
  });

  it('is not closed if it ends in the read that aborts the run', async () => {
    const controller = new AbortController();
    const close = vi.fn();
    const source = syncSource({ next: () => (controller.abort('stop'), { done: true }), return: close });
    const items = pipeline(source, { signal: controller.signal });
    await expect(items.toArray()).rejects.toBe('stop');
    expect(close).not.toHaveBeenCalled();
    expect(items.stats().stages[0]!.running).toBe(0);
  });

  it('is read again only after the later stages have taken a step', async () => {
    const source = counter('sync', 3);
    const seen = await pipeline(source)
      .buffer(3)
      .map(() => source.pulled)
      .toArray();
    expect(seen).toEqual([1, 2, 3]);
  });

  it('has one read pending at a time, across a pause', async () => {
    const pause = new PauseTokenSource();
    const last = gate<object>();
    const next = vi.fn(() => last.promise).mockResolvedValueOnce({ value: 'a' });
    const { fn, calls } = manual();
    const run = pipeline(asyncSource({ next }), { pause: pause.token })
      .map(fn, { concurrency: 2 })
      .map((item) => item)
      .toArray();
    await flush();
    const paused = pause.pause();
    calls[0]!.open('A');
    await paused;
    await flush();
    pause.resume();
    await flush();
    expect(next).toHaveBeenCalledTimes(2);
    last.open({ done: true });
    expect(await run).toEqual(['A']);
  });
});

describe("the source's statistics", () => {
  it.each([
    ['a promise in an array', () => [sleep(30)]],
    [
      'a synchronous generator',
      function* () {
        vi.advanceTimersByTime(30);
        yield 1;
      },
    ],
  ])('count the wait for %s as busy time', async (_, make) => {
    const items = pipeline<unknown>(make());
    const run = items.toArray();
    await advance(30);
    await run;
    expect(items.stats().stages[0]).toMatchObject({ busyTime: 30, running: 0, failed: 0 });
  });

  it('count an item that comes in a pause as received, held and blocked', async () => {
    const pause = new PauseTokenSource();
    const items = pipeline([sleep(10)], { pause: pause.token });
    const run = items.toArray();
    await pause.pause();
    await advance(40);
    const expected = { received: 1, emitted: 0, held: 1, busyTime: 10, blockedTime: 30 };
    expect(items.stats().stages[0]).toMatchObject(expected);
    pause.resume();
    await run;
  });

  it.each([
    ['during a read', false, false],
    ['as an item arrives', true, false],
    ['between reads', true, true],
  ])('show nothing running after an abort %s', async (_, sends, waits) => {
    const controller = new AbortController();
    const source = new Channel<number>({ capacity: 1 });
    const items = pipeline(source, { signal: controller.signal });
    track(items[Symbol.asyncIterator]().next());
    await flush();
    if (sends) void source.send(1);
    if (waits) await flush();
    controller.abort();
    await flush();
    expect(items.stats().stages[0]!.running).toBe(0);
  });
});

it("confirms a pause only after the pending item of a call's synchronous generator", async () => {
  const pause = new PauseTokenSource();
  const item = gate<number>();
  const run = pipeline([0], { pause: pause.token })
    .flatMap(function* () {
      yield item.promise;
    })
    .toArray();
  await flush();
  const paused = track(pause.pause());
  await flush();
  expect(paused.status).toBe('pending');
  item.open(1);
  await flush();
  expect(paused.status).toBe('resolved');
  pause.resume();
  expect(await run).toEqual([1]);
});

it('aborts the signal of an item whose parts a loop is using, when the run times out', async () => {
  const { fn, calls } = manual();
  const parts = pipeline([0], { timeout: 10 })
    .map(fn)
    .flatMap(() => ['a', 'b'])
    [Symbol.asyncIterator]();
  const both = Promise.all([parts.next(), parts.next()]);
  calls[0]!.open();
  await both;
  expect(calls[0]!.signal.aborted).toBe(false);
  await advance(10);
  expect(calls[0]!.signal.reason).toMatchObject({ code: 'ERR_TIMEOUT' });
});

it('does not abort the signal of an item that a loop has finished with, when the run times out', async () => {
  const signals = pipeline([0, 1], { timeout: 10 })
    .map((_, { signal }) => signal)
    [Symbol.asyncIterator]();
  const steps = [await signals.next(), await signals.next()];
  await advance(10);
  expect(steps.map(({ value }) => value.aborted)).toEqual([false, true]);
});
