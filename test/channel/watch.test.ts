import { AsyncLocalStorage } from 'node:async_hooks';
import { ChannelClosedError, pipeline, Watch } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush, isReleased, itAtScale, range, throws, track, unhandledDuring } from '../support/async.js';

function valuesSeenBy<T>(watch: Watch<T>) {
  const seen: T[] = [];
  watch.subscribe((value) => seen.push(value));
  return seen;
}

describe('set', () => {
  it('calls the listeners in order before it returns, and only on a change', () => {
    const watch = new Watch(NaN);
    const { get, subscribe } = watch;
    const calls: string[] = [];
    for (const name of 'ab') subscribe((value) => calls.push(`${name} ${value} ${get()}`));
    for (const value of [NaN, 1, 1]) watch.set(value);
    expect(calls).toEqual(['a 1 1', 'b 1 1']);
  });

  it('keeps the old value if `equals` returns true or throws', () => {
    const first = { id: 1 };
    const watch = new Watch(first, { equals: (a, b) => a.id === b.id });
    const seen = valuesSeenBy(watch);
    watch.set({ id: 1 });
    expect(() => watch.set(null as never)).toThrow(TypeError);
    expect(watch.get()).toBe(first);
    expect(seen).toEqual([]);
  });

  it('delivers a change made by a listener after the current change', () => {
    const watch = new Watch(0);
    watch.subscribe((value) => value === 1 && watch.set(2));
    const seen = valuesSeenBy(watch);
    watch.set(1);
    expect(seen).toEqual([1, 2]);
  });

  it('does not recurse when a listener sets the value again and again', () => {
    const watch = new Watch(0);
    watch.subscribe((value) => value < 50_000 && watch.set(value + 1));
    watch.set(1);
    expect(watch.get()).toBe(50_000);
  });

  itAtScale('reports a RangeError for a chain of watches that is too long for the stack', async () => {
    const errors: unknown[] = [];
    const watches = range(20_000).map(() => new Watch(0, { onError: (error) => void errors.push(error) }));
    watches.forEach((watch, index) => watch.subscribe((value) => watches[index + 1]?.set(value)));
    const unhandled = await unhandledDuring(() => watches[0]!.set(1));
    expect([...errors, ...unhandled][0]).toBeInstanceOf(RangeError);
  });

  itAtScale('makes that RangeError an unhandled rejection if there is no onError', async () => {
    const watches = range(20_000).map(() => new Watch(0));
    watches.forEach((watch, index) => watch.subscribe((value) => watches[index + 1]?.set(value)));
    const unhandled = await unhandledDuring(() => watches[0]!.set(1));
    expect(unhandled[0]).toBeInstanceOf(RangeError);
  });

  it("gives a listener's error to onError, or makes it unhandled, and calls the other listeners", async () => {
    const onError = vi.fn();
    const unhandled = await unhandledDuring(() => {
      for (const watch of [new Watch(0, { onError }), new Watch(0)]) {
        watch.subscribe(throws('thrown'));
        watch.subscribe(() => Promise.reject('rejected'));
        const seen = valuesSeenBy(watch);
        watch.set(1);
        expect(seen).toEqual([1]);
      }
    });
    expect(onError.mock.calls.flat()).toEqual(['thrown', 'rejected']);
    expect(unhandled).toEqual(['thrown', 'rejected']);
  });
});

describe('subscribe', () => {
  it('makes a separate subscription each time, which ends when it is called or disposed', () => {
    const watch = new Watch(0);
    const listener = vi.fn();
    const [first, second] = [watch.subscribe(listener), watch.subscribe(listener)];
    first();
    first();
    watch.set(1);
    second[Symbol.dispose]();
    watch.set(2);
    expect(listener.mock.calls).toEqual([[1]]);
  });

  it('does not give the current change to a listener that is added or removed during that change', () => {
    const watch = new Watch(0);
    const listener = vi.fn();
    watch.subscribe(() => {
      unsubscribe();
      watch.subscribe(listener);
    });
    const unsubscribe = watch.subscribe(listener);
    watch.set(1);
    expect(listener).not.toHaveBeenCalled();
  });

  it('refuses a listener that is not a function', () => {
    expect(() => new Watch(0).subscribe(1 as never)).toThrow('listener must be a function');
  });
});

describe('until', () => {
  it('sees a value that a listener replaces at once, and no value from before the call', async () => {
    const watch = new Watch(0);
    const early = track(watch.until((value) => value === 1));
    let late!: ReturnType<typeof track>;
    watch.subscribe((value) => {
      if (value !== 1) return;
      watch.set(2);
      late = track(watch.until((later) => later === 1));
    });
    watch.set(1);
    await flush();
    expect([early.value, late.status]).toEqual([1, 'pending']);
  });

  it('rejects, without making set throw, if its predicate throws or is async', async () => {
    const watch = new Watch(0);
    const result = watch.until((value) => value > 0 && throws('why')());
    watch.set(1);
    await expect(result).rejects.toBe('why');
    await expect(watch.until(async () => false)).rejects.toThrow('predicate must be synchronous');
  });

  it('names the watch and its waiters when it times out', async () => {
    const watch = new Watch(0, { name: 'online' });
    await expect(watch.until(Boolean, { timeout: 0 })).rejects.toThrow(
      /until on "online".*waiting for a change/,
    );
  });

  it('rejects if its predicate aborts its signal', async () => {
    const controller = new AbortController();
    const result = new Watch(0).until(() => controller.abort('stop'), { signal: controller.signal });
    await expect(result).rejects.toBe('stop');
  });

  it("runs its predicate in the caller's store", async () => {
    const storage = new AsyncLocalStorage();
    const watch = new Watch<unknown>(0);
    const result = storage.run('caller', () => watch.until((value) => value === storage.getStore()));
    storage.run('setter', () => watch.set('caller'));
    await expect(result).resolves.toBe('caller');
    storage.disable();
  });
});

describe('an iterator', () => {
  it('answers overlapping calls of next in order, and ends the rest on return', async () => {
    const watch = new Watch(0);
    const values = watch.values();
    const results = Promise.all(range(4).map(() => values.next()));
    watch.set(1);
    watch.set(2);
    await values.return!();
    expect((await results).map(({ value }) => value)).toEqual([0, 1, 2, undefined]);
    expect(watch.stats()).toEqual({ subscribers: 0, waiting: 0, closed: false });
  });

  it('gives no value after its loop has ended, or after its signal has aborted', async () => {
    const watch = new Watch(0);
    const controller = new AbortController();
    const [ended, aborted] = [watch.values(), watch.values({ signal: controller.signal })];
    for await (const _ of ended) break;
    controller.abort('stop');
    watch.set(1);
    expect(await ended.next()).toEqual({ done: true, value: undefined });
    await expect(aborted.next()).rejects.toBe('stop');
  });

  it('can be the source of a pipeline', async () => {
    expect(await pipeline(new Watch('now')).take(1).toArray()).toEqual(['now']);
  });
});

describe('close', () => {
  it('fails set and until with its error as their cause, and an iterator after the last value', async () => {
    const watch = new Watch(0);
    const values = watch.values();
    await values.next();
    const waiting = watch.until(() => false).catch((error) => error);
    watch.set(1);
    expect([watch.close('why'), watch.close()]).toEqual([true, false]);
    expect(() => watch.set(1)).toThrow(ChannelClosedError);
    expect(await waiting).toMatchObject({ name: 'ChannelClosedError', cause: 'why' });
    expect(await watch.until((value) => value === 1)).toBe(1);
    expect(await values.next()).toEqual({ value: 1, done: false });
    await expect(values.next()).rejects.toBe('why');
  });

  it('comes after the changes that are still to be delivered', async () => {
    const watch = new Watch(0);
    watch.subscribe((value) => {
      if (value !== 1) return;
      watch.set(2);
      watch.close();
    });
    const seen = valuesSeenBy(watch);
    const result = watch.until((value) => value === 2);
    watch.set(1);
    expect([seen, await result, watch.stats().subscribers]).toEqual([[1, 2], 2, 0]);
  });
});

itAtScale('retains neither an old value nor an abandoned iterator', async () => {
  const watch = new Watch<unknown>(0);
  expect(await isReleased((item) => [watch.set(item), watch.set(1)])).toBe(true);
  expect(await isReleased((item) => Object.assign(watch.values(), { item }).next())).toBe(true);
});
