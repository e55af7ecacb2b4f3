import { Channel, pipeline, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  FALSY,
  flush,
  gate,
  manual,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

describe.each(['failure', 'abort', 'break'])('on %s', (exit) => {
  it('aborts and awaits the running calls, drops the remaining items, and closes the source once', async () => {
    const { fn, calls } = manual();
    const { dropped, onDrop } = drops();
    const controller = new AbortController();
    const source = counter('async');
    const iterator = pipeline(source, { signal: controller.signal, onDrop })
      .map(fn, { concurrency: 3, name: 'work' })
      .batch({ size: 10, maxWait: 1000 })
      [Symbol.asyncIterator]();
    let result = track(iterator.next());
    await flush();
    calls[0]!.open('in the batch');
    calls[2]!.open('out of turn');
    await flush();

    if (exit === 'abort') controller.abort('why');
    if (exit === 'break') result = track(iterator.return!());
    calls[1]!.fail('why');
    await flush();
    expect([result.status, calls.length, calls[3]!.signal.aborted, source.closed]).toEqual([
      'pending',
      5,
      true,
      1,
    ]);
    calls[3]!.open('late');
    calls[4]!.fail(calls[4]!.signal.reason);
    await flush();
    expect(result).toEqual(
      exit === 'break' ? { status: 'resolved', value: { done: true } } : { status: 'rejected', error: 'why' },
    );
    expect(dropped).toEqual([
      ['in the batch', 'batch'],
      ['out of turn', 'work'],
      ['late', 'work'],
    ]);
    expect([source.closed, vi.getTimerCount(), await iterator.next()]).toEqual([1, 0, { done: true }]);
  });
});

it.each(FALSY)('fails with a thrown %o', async (value) => {
  await expect(pipeline([1]).map(throws(value)).toArray()).rejects.toBe(value);
});

it('gives later, unrelated failures to onError, and never leaves them unhandled', async () => {
  const onError = vi.fn();
  const fail = (n: number, { signal }) => (n === 2 ? sleep(Infinity, { signal }) : Promise.reject(n));
  await expect(pipeline(range(3), { onError }).forEach(fail, { concurrency: 3 })).rejects.toBe(0);
  expect(onError.mock.calls).toEqual([[1]]);
  expect(await unhandledDuring(() => track(pipeline(range(3)).forEach(fail, { concurrency: 3 })))).toEqual(
    [],
  );
});

it('keeps a failure for a consumer that is not waiting', async () => {
  const iterator = pipeline([1, 2])
    .map((n) => (n === 2 ? Promise.reject('why') : n))
    [Symbol.asyncIterator]();
  await iterator.next();
  await flush();
  await expect(iterator.next()).rejects.toBe('why');
});

it('does not fail a loop that breaks before reading the item that failed', async () => {
  const onError = vi.fn();
  for await (const _ of pipeline([1, 2], { onError }).map((n) => (n === 2 ? throws('why')() : n))) break;
  expect(onError.mock.calls).toEqual([['why']]);
});

it('keeps dropping items when onDrop throws', async () => {
  const onError = vi.fn();
  const items = pipeline(range(3), { onDrop: throws('drop'), onError }).map((n) =>
    n === 2 ? throws('why')() : n,
  );
  await expect(items.batch({ size: 5 }).toArray()).rejects.toBe('why');
  expect(onError.mock.calls.flat()).toEqual(['drop', 'drop']);
});

it.each(['source', 'stage'])('can be aborted from inside its own %s', async (where) => {
  const controller = new AbortController();
  const { dropped, onDrop } = drops();
  let closed = false;
  function* source() {
    try {
      if (where === 'source') controller.abort('why');
      yield* range(5);
    } finally {
      closed = true;
    }
  }
  const items = pipeline(source(), { signal: controller.signal, onDrop }).map(
    (n) => (controller.abort('why'), n),
  );
  await expect(items.toArray()).rejects.toBe('why');
  expect([closed, dropped]).toEqual([true, [[0, where === 'source' ? 'source' : 'map']]]);
});

describe('the source', () => {
  it('fails the run only after the items before its error are processed', async () => {
    async function* source() {
      yield* range(5);
      throw new Error('source');
    }
    const seen: unknown[] = [];
    const items = pipeline(source()).map((n) => flush().then(() => n), { concurrency: 8 });
    await expect(items.batch({ size: 2 }).forEach((batch) => seen.push(batch))).rejects.toThrow('source');
    expect(seen).toEqual([[0, 1], [2, 3], [4]]);
  });

  it('is closed when one of its promises rejects', async () => {
    const closed = vi.fn();
    function* source() {
      try {
        yield Promise.reject('why');
      } finally {
        closed();
      }
    }
    await expect(pipeline(source()).toArray()).rejects.toBe('why');
    expect(closed).toHaveBeenCalledOnce();
  });

  it('is closed without a pull when the signal was already aborted', async () => {
    const source = counter();
    await expect(pipeline(source, { signal: AbortSignal.abort('why') }).toArray()).rejects.toBe('why');
    expect(source).toMatchObject({ pulled: 0, closed: 1 });
  });

  it('has its return() awaited, and a failure there fails a break', async () => {
    const cleanup = gate();
    async function* source() {
      try {
        yield 1;
      } finally {
        await cleanup.promise;
      }
    }
    const iterator = pipeline(source())[Symbol.asyncIterator]();
    await iterator.next();
    const left = track(iterator.return!());
    await flush();
    expect(left.status).toBe('pending');
    cleanup.fail('cleanup');
    await flush();
    expect(left.error).toBe('cleanup');
  });

  it('is not awaited when it hangs in next(), and its late item is dropped', async () => {
    const hang = gate();
    const closed = vi.fn();
    async function* source() {
      try {
        await hang.promise;
        yield 'late';
      } finally {
        closed();
      }
    }
    const { dropped, onDrop } = drops();
    const controller = new AbortController();
    const result = pipeline(source(), { signal: controller.signal, onDrop }).toArray();
    controller.abort('why');
    await expect(result).rejects.toBe('why');
    hang.open();
    await flush();
    expect([dropped, closed.mock.calls.length]).toEqual([[['late', 'source']], 1]);
  });

  it('stays open if it is a Channel, with the items not yet pulled', async () => {
    const source = new Channel<number>({ capacity: 5 });
    const controller = new AbortController();
    const result = pipeline(source, { signal: controller.signal }).toArray();
    controller.abort('why');
    for (const item of range(3)) source.trySend(item);
    await expect(result).rejects.toBe('why');
    await expect(pipeline(source).forEach(throws('again'))).rejects.toBe('again');
    expect([source.closed, await source.receiveMany(5)]).toEqual([false, [1, 2]]);
  });
});

it('makes a second return() wait for the running calls too', async () => {
  const { fn, calls } = manual();
  const iterator = pipeline([1]).map(fn)[Symbol.asyncIterator]();
  track(iterator.next());
  const returns = [track(iterator.return!()), track(iterator.return!())];
  await flush();
  expect(returns.map(({ status }) => status)).toEqual(['pending', 'pending']);
  calls[0]!.open();
  await flush();
  expect(returns.map(({ status }) => status)).toEqual(['resolved', 'resolved']);
});
