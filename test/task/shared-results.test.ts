// Which result a caller of a Batcher or a SingleFlight gets: by its key in a Map, and after `forget`.
import { runInNewContext } from 'node:vm';
import { Batcher, MillraceError, SingleFlight } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { flush, manual, track, useFakeTime } from '../support/async.js';

useFakeTime();

describe("a Map from a Batcher's function", () => {
  it('gives each call its entry, and fails only the calls whose entry is missing or an Error', async () => {
    const failure = new Error('failure');
    const entries: [number, unknown][] = [
      [9, 'extra'],
      [3, failure],
      [2, undefined],
      [1, 'one'],
    ];
    const batcher = new Batcher(() => new Map(entries));
    const calls = [1, 2, 3, 4].map((id) => track(batcher.call(id)));
    await batcher.stop();
    await flush();
    expect(calls).toEqual([
      { status: 'resolved', value: 'one' },
      { status: 'resolved', value: undefined },
      { status: 'rejected', error: failure },
      { status: 'rejected', error: expect.any(MillraceError) },
    ]);
    expect(calls[3]!.error).toMatchObject({
      code: 'ERR_MISSING_RESULT',
      message: expect.stringMatching(/for 4$/),
    });
  });

  it('is keyed by `key`, and may come from another realm', async () => {
    const batcher = new Batcher<{ id: number }, string>(() => runInNewContext('new Map([[7, "seven"]])'), {
      key: ({ id }) => id,
    });
    expect(await Promise.all([batcher.call({ id: 7 }), batcher.call({ id: 7 })])).toEqual(['seven', 'seven']);
  });

  it('does not report a missing entry whose caller has aborted', async () => {
    const [{ fn, calls }, onError, controller] = [manual(), vi.fn(), new AbortController()];
    const batcher = new Batcher(fn, { size: 1, onError });
    track(batcher.call(1, { signal: controller.signal }));
    controller.abort();
    calls[0]!.open(new Map());
    await batcher.stop();
    expect(onError).not.toHaveBeenCalled();
  });
});

describe('forget', () => {
  it.each(['Batcher', 'SingleFlight'])(
    'gives later callers of a %s a new run, which they share',
    async (kind) => {
      const { fn, calls } = manual();
      const batcher = new Batcher(fn, { size: 1, concurrency: 5, key: (id) => id });
      const flights = new SingleFlight();
      const subject = kind === 'Batcher' ? batcher : flights;
      const read = () =>
        track(kind === 'Batcher' ? batcher.call(7) : flights.run(7, (context) => fn(7, context)));
      const finish = (index: number, value: string) =>
        calls[index]!.open(kind === 'Batcher' ? [value] : value);

      const before = read();
      subject.forget(7);
      subject.forget('unknown');
      const after = read();
      expect(subject.stats()).toMatchObject({ running: 2 });
      expect(calls[0]!.signal.aborted).toBe(false);
      finish(0, 'old');
      await flush();
      // The end of the forgotten run must not take the key from the new run.
      const last = read();
      finish(1, 'new');
      await flush();
      expect([before.value, after.value, last.value]).toEqual(['old', 'new', 'new']);
      expect(subject.stats()).toMatchObject({ running: 0, waiting: 0 });
    },
  );

  it('still shares an input whose batch has not started', async () => {
    const fn = vi.fn((ids: number[]) => ids);
    const batcher = new Batcher(fn, { key: (id) => id });
    const first = batcher.call(7);
    batcher.forget(7);
    await Promise.all([first, batcher.call(7)]);
    expect(fn.mock.calls.map(([ids]) => ids)).toEqual([[7]]);
  });

  it('serves the callers that were waiting for an abandoned task to return', async () => {
    const [{ fn, calls }, flights, controller] = [manual(), new SingleFlight(), new AbortController()];
    track(flights.run(7, (context) => fn(7, context), { signal: controller.signal }));
    controller.abort();
    const waiting = flights.run(7, () => 'second');
    flights.forget(7);
    expect(await flights.run(7, () => 'third')).toBe('third');
    calls[0]!.open();
    expect(await waiting).toBe('second');
    expect(flights.stats()).toEqual({ running: 0, waiting: 0 });
  });
});
