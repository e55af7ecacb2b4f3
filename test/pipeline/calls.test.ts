import { KeyedLimiter, pipeline } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  manual,
  microtasks,
  range,
  spendSlice,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

const oneKey = () => 'key';

it.each([true, false])(
  'gives each item its own result or error among mixed outcomes, with ordered: %s',
  async (ordered) => {
    const skipped: number[] = [];
    // In rotation, the calls return synchronously, resolve, reject and throw.
    const results = await pipeline(range(400))
      .map(
        (item, { index }) => {
          if (item % 4 === 0) return [item, index];
          if (item % 4 === 3) throw new Error('thrown');
          return item % 4 === 1 ? Promise.resolve([item, index]) : Promise.reject(new Error('rejected'));
        },
        { concurrency: 3, ordered, onError: async (_, item) => void skipped.push(item) },
      )
      .toArray();
    const kept = range(400).filter((item) => item % 4 < 2);
    expect(ordered ? results : results.sort(([a], [b]) => a - b)).toEqual(kept.map((item) => [item, item]));
    expect(skipped.sort((a, b) => a - b)).toEqual(range(400).filter((item) => item % 4 >= 2));
  },
);

describe('a function that takes only the item', () => {
  it('may return a symbol', async () => {
    const symbols = [Symbol('none'), Symbol('unstarted')];
    const items = pipeline(symbols).map((symbol) => symbol);
    expect(await items.toArray()).toEqual(symbols);
  });

  it('is counted as emitted by forEach', async () => {
    const items = pipeline(range(3));
    await items.forEach((n) => n);
    expect(items.stats().stages.at(-1)).toMatchObject({ received: 3, emitted: 3 });
  });

  it("aborts the item's earlier calls when the function stops the run", async () => {
    const controller = new AbortController();
    const first = manual();
    const rest = gate();
    const run = track(
      pipeline([0], { signal: controller.signal })
        .map(first.fn)
        .map(() => (controller.abort('stop'), rest.promise))
        .toArray(),
    );
    await flush();
    first.calls[0]!.open();
    await flush();
    expect([run.status, first.calls[0]!.signal.reason]).toEqual(['pending', 'stop']);
    rest.open();
    await flush();
    expect(run.error).toBe('stop');
  });

  it('is not called until the event loop has run, once the time slice is used up', async () => {
    const { fn, calls } = manual();
    const seen: unknown[] = [];
    track(
      pipeline([0])
        .map(fn)
        .map((item) => seen.push(item))
        .toArray(),
    );
    await flush();
    spendSlice();
    calls[0]!.open('a');
    await microtasks(20);
    expect(seen).toEqual([]);
    await flush();
    expect(seen).toEqual(['a']);
  });

  it('keeps to its concurrency when the next stage makes room', async () => {
    const calls = range(4).map(() => gate());
    const started: number[] = [];
    const end = manual();
    track(
      pipeline(range(4))
        .map((n) => (started.push(n), calls[n]!.promise), { window: 9 })
        .forEach(end.fn),
    );
    for (const step of [calls[0]!, calls[1]!, undefined]) {
      await flush();
      (step ?? end.calls[0]!).open();
    }
    await flush();
    expect([started, end.calls.length]).toEqual([[0, 1, 2], 2]);
  });
});

describe('the window', () => {
  it('counts the items that were filtered out behind a slow item', async () => {
    const source = counter('sync', 20);
    const slow = gate<boolean>();
    const run = track(
      pipeline(source)
        .filter((n) => n === 0 && slow.promise, { concurrency: 2 })
        .toArray(),
    );
    await flush();
    expect(source.pulled).toBe(4);
    slow.open(true);
    await flush();
    expect(run.value).toEqual([0]);
  });

  it('holds only the running calls after the run stops', async () => {
    const { fn, calls } = manual();
    const items = pipeline(['a', 'a', 'b'], { timeout: 5 }).map(fn, { concurrency: 3, key: String });
    track(items.toArray());
    const held = () => items.stats().stages.find(({ name }) => name === 'map')!.held;
    await flush();
    calls[1]!.open();
    await flush();
    expect(held()).toBe(3);
    await advance(5);
    expect(held()).toBe(1);
    calls[0]!.open();
    await flush();
    expect(held()).toBe(0);
  });
});

describe('a key', () => {
  it('may be a promise, which is compared by identity', async () => {
    const [a, b] = [Promise.resolve(), Promise.resolve()];
    const { fn, inputs } = manual();
    track(pipeline(range(3)).forEach(fn, { concurrency: 3, key: (n) => (n < 2 ? a : b) }));
    await flush();
    expect(inputs()).toEqual([0, 2]);
  });

  it('starts its next item while the window is full and the next stage is busy', async () => {
    const { fn, calls, inputs } = manual();
    track(pipeline(range(9)).map(fn, { concurrency: 2, window: 2, key: oneKey }).forEach(manual().fn));
    for (const n of range(2)) {
      await flush();
      calls[n]!.open();
    }
    await flush();
    expect(inputs()).toEqual([0, 1, 2]);
  });

  it('keeps its order through a retry', async () => {
    const tries: number[] = [];
    const run = track(
      pipeline(range(2))
        .map((n) => (tries.push(n) === 1 ? throws('once')() : n), {
          concurrency: 2,
          key: oneKey,
          retry: { backoff: 5 },
        })
        .toArray(),
    );
    await advance(5);
    expect([tries, run.value]).toEqual([[0, 0, 1], range(2)]);
  });

  it('is not retried once its limiter is disposed', async () => {
    const perKey = new KeyedLimiter({ concurrency: 1 });
    const fn = vi.fn(throws('failed'));
    const run = track(pipeline([0]).forEach(fn, { key: oneKey, perKey, retry: { attempts: 2, backoff: 5 } }));
    await flush();
    perKey[Symbol.dispose]();
    await advance(5);
    expect([fn.mock.calls.length, run.error.name]).toEqual([1, 'StoppedError']);
  });

  it.each([
    ['stays taken during an async onError', undefined, [0]],
    ['is released before an async onError under perKey', { concurrency: 1 }, [0, 1]],
  ])('%s', async (_, perKey, expected) => {
    const { fn, calls, inputs } = manual();
    const onError = () => gate().promise;
    track(pipeline(range(2)).forEach(fn, { concurrency: 2, key: oneKey, perKey, onError }));
    await flush();
    calls[0]!.fail('failed');
    await flush();
    expect(inputs()).toEqual(expected);
  });
});

describe('a failure', () => {
  it('that onError rethrows ends the run before the next call', async () => {
    const fn = vi.fn(throws('failed'));
    const run = pipeline(range(3)).forEach(fn, { concurrency: 3, onError: throws('fatal') });
    await expect(run).rejects.toBe('fatal');
    expect(fn).toHaveBeenCalledOnce();
  });

  it('that is only the abort reason is neither counted nor given to onError', async () => {
    const { fn, calls } = manual();
    const onError = vi.fn();
    const items = pipeline([0], { timeout: 5 }).map(fn, { onError });
    const run = track(items.toArray());
    await advance(5);
    calls[0]!.fail(calls[0]!.signal.reason);
    await flush();
    expect([run.error.name, onError.mock.calls]).toEqual(['TimeoutError', []]);
    expect(items.stats().stages.filter(({ failed }) => failed > 0)).toEqual([]);
  });

  it.each([
    ['is reported', () => 'late', ['late']],
    ['is not reported if it is the abort', (signal: AbortSignal) => signal.reason, []],
  ])('after take has finished does not stop the later stages, and %s', async (_, errorOf, expected) => {
    const [stage, end] = [manual(), manual()];
    const reported: unknown[] = [];
    const onError = () => throws(errorOf(stage.calls[1]!.signal))();
    const run = track(
      pipeline(range(2), { onError: (error) => void reported.push(error) })
        .map(stage.fn, { concurrency: 2, onError })
        .take(1)
        .forEach(end.fn),
    );
    await flush();
    stage.calls[0]!.open();
    await flush();
    stage.calls[1]!.fail('failed');
    await flush();
    end.calls[0]!.open();
    await flush();
    expect([run.status, reported]).toEqual(['resolved', expected]);
  });
});

it('stops the timer of an attempt that has returned', async () => {
  const items = pipeline([0]).map(async (n) => n, { retry: { attemptTimeout: 50 } });
  expect([await items.toArray(), vi.getTimerCount()]).toEqual([[0], 0]);
});

it('does not abort the signal of a delivered item when take drops a part that waits for its key', async () => {
  const { dropped, onDrop } = drops();
  const [first, keyed] = [manual(), manual()];
  track(
    pipeline([0], { onDrop })
      .map(first.fn)
      .flatMap(() => ['a', 'b'])
      .map(keyed.fn, { concurrency: 2, key: oneKey })
      .take(1)
      .forEach(manual().fn),
  );
  for (const { calls } of [first, keyed]) {
    await flush();
    calls[0]!.open();
  }
  await flush();
  expect([dropped, first.calls[0]!.signal.aborted]).toEqual([[['b', 'map 2']], false]);
});
