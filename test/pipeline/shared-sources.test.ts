import { Channel, fromCallback, merge, pipeline, track, zip } from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { describe, expect, it, vi } from 'vitest';
import { flush, gate, range, throws, track as watch, useFakeTime } from '../support/async.js';
import { counter, drops, trackedSource } from '../support/sources.js';

useFakeTime();

const END = { value: undefined, done: true };
const step = (value: unknown) => ({ value, done: false });
const channel = (options = {}) => new Channel<unknown>({ capacity: 8, ...options });
const closingWith = (close: () => unknown): AsyncIterable<unknown> => ({
  [Symbol.asyncIterator]: () => ({ next: async () => step(0), return: close }) as AsyncIterator<unknown>,
});

describe('the callers of one iterator', () => {
  it('are served in order, though an item is ready for a later caller', async () => {
    const source = channel();
    const items = merge(source);
    const early = [items.next(), items.next()];
    for (const n of range(3)) void source.send(n);
    expect(await Promise.all([...early, items.next()])).toEqual(range(3).map(step));
  });

  it('are served before a pipeline that comes after them', async () => {
    const source = channel();
    const items = merge(source);
    const early = [items.next(), items.next()];
    for (const n of range(3)) void source.send(n);
    const rest = pipeline(items).take(1).toArray();
    expect([await Promise.all(early), await rest]).toEqual([[step(0), step(1)], [2]]);
  });

  it('keep an item that was sent just before return()', async () => {
    const source = channel();
    const items = merge(source);
    const first = items.next();
    void source.send('a');
    await items.return!();
    expect(await first).toEqual(step('a'));
  });

  it('are queued behind the current call when they call next() from inside the source', async () => {
    let inner: Promise<unknown> | undefined;
    const items: AsyncIterableIterator<number> = merge(
      (async function* () {
        inner = items.next();
        yield* [0, 1];
      })(),
    );
    expect([await items.next(), await inner]).toEqual([step(0), step(1)]);
  });

  it('may be a pipeline that the source starts during a read', async () => {
    let rest: ReturnType<typeof watch> | undefined;
    const items: AsyncIterableIterator<number> = merge(
      (function* () {
        rest = watch(pipeline(items).toArray());
        yield* range(3);
      })(),
    );
    expect(await items.next()).toEqual(step(0));
    await flush();
    expect(rest?.value).toEqual([1, 2]);
  });

  it.each([
    ['next', [step(0), step(1)]],
    ['return', [step(0), END]],
  ] as const)('may call %s() from the subscription, which is made once', async (method, expected) => {
    let inner: Promise<unknown> | undefined;
    const cleanup = vi.fn();
    const subscribe = vi.fn((push: (item: number) => void) => {
      push(0);
      push(1);
      inner = items[method]!();
      return cleanup;
    });
    const items: AsyncIterableIterator<number> = fromCallback(subscribe);
    expect([await items.next(), await inner]).toEqual(expected);
    await items.return!();
    expect([subscribe.mock.calls.length, cleanup.mock.calls.length]).toEqual([1, 1]);
  });

  it('do not subscribe by calling return() first', async () => {
    const subscribe = vi.fn();
    const items = fromCallback(subscribe);
    expect([await items.return!(), await items.next()]).toEqual([END, END]);
    expect(subscribe).not.toHaveBeenCalled();
  });

  it('get the same iterator for each loop, unless it is tracked', () => {
    const items = merge([1]);
    expect(items[Symbol.asyncIterator]()).toBe(items);
  });

  it('get a failure only once', async () => {
    const onError = vi.fn();
    const items = pipeline([1], { onError }).map(throws('bad'))[Symbol.asyncIterator]();
    await expect(items.next()).rejects.toBe('bad');
    expect(await items.return!()).toEqual(END);
    expect(onError).not.toHaveBeenCalled();
  });

  it('are named in a dump while they wait', async () => {
    using _ = enableDiagnostics();
    const closed = gate();
    const waiting = merge(channel({ name: 'jobs' }));
    const leaving = merge(closingWith(() => closed.promise));
    void waiting.next();
    void leaving.return!();
    for (const wait of ['next on merge', 'receive on "jobs"', 'return on merge'])
      expect(dump()).toContain(wait);
    closed.open();
    await waiting.return!();
    await flush();
    expect(dump()).toBe('0 blocked waits.');
  });
});

describe('a source inside merge', () => {
  it.each([
    ['by itself', (source: Channel<unknown>) => source],
    ['in a merge', (source: Channel<unknown>) => merge(source)],
    ['in track', (source: Channel<unknown>) => trackedSource(source).items],
  ])('takes from a Channel %s only when an item is wanted', async (_, wrap) => {
    const [quiet, busy] = [channel(), channel()];
    const items = merge(wrap(quiet), busy);
    const first = items.next();
    await busy.send('a');
    expect(await first).toEqual(step('a'));
    await quiet.send('b');
    await flush();
    expect(quiet.size).toBe(1);
    const second = watch(items.next());
    await flush();
    expect(second.value).toEqual(step('b'));
  });

  it('keeps serving its other caller once merge has its item', async () => {
    const [quiet, busy] = [channel(), channel()];
    const shared = merge(quiet);
    const first = merge(shared, busy).next();
    const other = watch(shared.next());
    await busy.send('a');
    await first;
    await quiet.send('b');
    await flush();
    expect(other.value).toEqual(step('b'));
  });

  /** A merge whose nested pipeline produces an item after another source has already answered the call. */
  function nested() {
    const [quiet, busy] = [channel(), channel()];
    const { dropped, onDrop } = drops();
    const send = async () => {
      for (const [target, item] of [[busy, 'a'] as const, [quiet, 'b'] as const]) {
        await target.send(item);
        await flush();
      }
    };
    return { items: merge(pipeline(quiet, { onDrop }), busy), dropped, send };
  }

  it('keeps an item that comes late for the next call', async () => {
    const { items, send } = nested();
    const first = items.next();
    await send();
    expect([await first, await items.next()]).toEqual([step('a'), step('b')]);
  });

  it("gives an undelivered item to its own pipeline's onDrop when a loop breaks", async () => {
    const { items, dropped, send } = nested();
    void items.next();
    await send();
    await items.return!();
    expect(dropped).toEqual([['b', 'consumer']]);
  });

  it('gives an undelivered item only to the onDrop of the pipeline that reads the merge', async () => {
    const { items, dropped, send } = nested();
    const outer = drops();
    const loop = pipeline(items, { onDrop: outer.onDrop })[Symbol.asyncIterator]();
    void loop.next();
    await send();
    await loop.return!();
    expect([outer.dropped, dropped]).toEqual([[['b', 'source']], []]);
  });

  it("gives an undelivered tracked item to its Channel's onDrop", async () => {
    const onDrop = vi.fn();
    const [quiet, busy] = [channel({ onDrop }), channel()];
    const { items: tracked, settled } = trackedSource(quiet);
    // With this many sources, merge does not cancel the pending reads after each item.
    const items = merge(tracked, busy, ...range(65).map(() => channel()));
    void items.next();
    await busy.send('a');
    await quiet.send('b');
    await items.return!();
    expect([onDrop.mock.calls.map(([item]) => item), settled]).toEqual([['b'], ['b unfinished']]);
  });
});

describe('closing several sources', () => {
  it.each([
    [['a'], 'a'],
    [[undefined, 'b'], 'b'],
    [['a', 'b'], 'a'],
    [[undefined, 'b', 'c'], 'b'],
  ])('waits for them all, and of the failures %j throws %j', async (errors, expected) => {
    const gates = errors.map(() => gate());
    const sources = gates.map(({ promise }) => closingWith(() => promise));
    const run = watch(
      pipeline(merge(channel(), ...sources))
        .take(1)
        .toArray(),
    );
    for (const [index, error] of errors.entries()) {
      await flush();
      expect(run.status).toBe('pending');
      if (error === undefined) gates[index]!.open();
      else gates[index]!.fail(error);
    }
    await flush();
    expect(run.error).toBe(expected);
  });

  it('finishes before the stages see the end of the input', async () => {
    const closed = gate();
    const each = vi.fn();
    const pairs = zip(
      ['a'],
      closingWith(() => closed.promise),
    );
    const run = pipeline(pairs).batch({ size: 9 }).forEach(each);
    await flush();
    expect(each).not.toHaveBeenCalled();
    closed.open();
    await run;
    expect(each).toHaveBeenCalledOnce();
  });

  it('cancels the other sources with the error of the source that failed', async () => {
    const cancel = vi.fn();
    const first = merge(new ReadableStream({ cancel }), { [Symbol.iterator]: throws('bad') }).next();
    await expect(first).rejects.toBe('bad');
    expect(cancel.mock.calls).toEqual([['bad']]);
  });

  it('begins within return(), whether or not they were read', async () => {
    const sources = [counter(), counter()];
    const items = merge(...sources);
    await items.next();
    const left = items.return!();
    expect(sources.map(({ pulled, closed }) => [pulled, closed])).toEqual([
      [1, 1],
      [0, 1],
    ]);
    await left;
  });

  it('gives a cancel reason that says that a callback of track failed', async () => {
    const cancel = vi.fn();
    const stream = new ReadableStream({ start: (controller) => controller.enqueue(1), cancel });
    const items = track(stream, { onSettled: throws('bad') });
    await items.next();
    await expect(items.next()).rejects.toBe('bad');
    expect(cancel.mock.calls[0]![0]).toMatchObject({ message: 'track failed', cause: 'bad' });
  });
});
