import {
  Channel,
  KeyedLimiter,
  PauseTokenSource,
  pipeline,
  RateLimiter,
  sleep,
  StoppedError,
} from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, manual, range, throws, track, useFakeTime } from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

const key = (item: string) => item[0];

/** A function that logs when each item starts. */
function timed(work: (item: string, context) => unknown = () => {}) {
  const origin = performance.now();
  const starts: string[] = [];
  return {
    starts,
    fn: (item: string, context) => (
      starts.push(`${item} ${performance.now() - origin}`),
      work(item, context)
    ),
  };
}

describe('window', () => {
  it.each([1, 5, Infinity])('limits the items read behind a slow item to %d', async (window) => {
    const source = counter('sync', 50);
    track(
      pipeline(source)
        .map((n) => (n === 0 ? sleep(10) : n), { concurrency: 2, window })
        .toArray(),
    );
    await flush();
    expect(source.pulled).toBe(Math.min(window, 50));
  });

  it('starts other keys behind a long run of one key', async () => {
    const { fn, inputs } = manual<string>();
    track(pipeline([...range(9).map((n) => `a${n}`), 'b0']).forEach(fn, { concurrency: 2, key, window: 10 }));
    expect(inputs()).toEqual(['a0', 'b0']);
  });
});

describe('perKey', () => {
  it('limits each key, and gives free slots in order to the items that can run', async () => {
    const { fn, calls, inputs } = manual<string>();
    const items = ['a0', 'a1', 'a2', 'a3', 'b0', 'b1', 'c0'];
    const run = pipeline(items)
      .map(fn, { concurrency: 4, key, perKey: { concurrency: 2 } })
      .toArray();
    await flush();
    expect(inputs()).toEqual(['a0', 'a1', 'b0', 'b1']);
    for (const index of range(7)) {
      calls[index]!.open(calls[index]!.input);
      await flush();
    }
    expect([await run, inputs().slice(4)]).toEqual([items, ['a2', 'a3', 'c0']]);
  });

  it("spends a key's rate on each attempt, and frees the slot between attempts", async () => {
    let failed = false;
    const { fn, starts } = timed((item) => item === 'a0' && !failed && ((failed = true), throws('flaky')()));
    const perKey = { rate: { limit: 1, interval: 100 } };
    track(pipeline(['a0', 'a1', 'b0']).forEach(fn, { key, perKey, window: 9, retry: { backoff: 10 } }));
    await advance(300);
    expect(starts).toEqual(['a0 0', 'b0 0', 'a0 100', 'a1 200']);
  });

  it.each(['onRetry', 'onError'])(
    "applies a pauseFor made in %s before the key's next start",
    async (name) => {
      const perKey = new KeyedLimiter<string>();
      let failed = false;
      const { fn, starts } = timed(async () => failed || ((failed = true), throws('429')()));
      const pause = () => perKey.pauseFor('a', 500);
      const handling = name === 'onError' ? { onError: pause } : { retry: { backoff: 0, onRetry: pause } };
      track(pipeline(['a0', 'a1']).forEach(fn, { concurrency: 2, key, perKey, ...handling }));
      await advance(500);
      expect(starts).toEqual(name === 'onError' ? ['a0 0', 'a1 500'] : ['a0 0', 'a0 500', 'a1 500']);
    },
  );

  it("starts an item's timeout once it has its key", async () => {
    const work = (_, { signal }) => sleep(40, { signal });
    const run = track(
      pipeline(['a0', 'a1', 'a2']).forEach(work, { concurrency: 3, key, perKey: {}, timeout: 50 }),
    );
    await advance(120);
    expect(run.status).toBe('resolved');
  });

  it('shares a limiter with other callers, and leaves no waiter in the limiter when the run stops', async () => {
    const perKey = new KeyedLimiter<string>({ total: 1 });
    const { dropped, onDrop } = drops();
    const work = vi.fn();
    track(perKey.run('x', () => sleep(100)));
    const run = track(
      pipeline(['a0', 'b0'], { onDrop, timeout: 50 }).forEach(work, { concurrency: 2, key, perKey }),
    );
    await advance(50);
    expect([run.error.name, work.mock.calls, dropped.length]).toEqual(['TimeoutError', [], 2]);
    expect(perKey.stats()).toEqual({ keys: 1, running: 1, waiting: 0, refused: 0 });
  });

  it('holds no key during a pause', async () => {
    const perKey = new KeyedLimiter<string>();
    const source = new PauseTokenSource();
    const run = track(
      pipeline(['a0', 'a1'], { pause: source.token }).forEach(() => sleep(10), {
        concurrency: 2,
        key,
        perKey,
      }),
    );
    await flush();
    track(source.pause());
    await advance(50);
    expect([source.isPaused, perKey.stats().running]).toEqual([true, 0]);
    source.resume();
    await advance(10);
    expect(run.status).toBe('resolved');
  });

  it('fails its items once the limiter is disposed', async () => {
    const perKey = new KeyedLimiter<string>();
    const onError = vi.fn();
    const run = track(pipeline(['a0', 'a1', 'b0']).forEach(() => sleep(10), { key, perKey, onError }));
    await flush();
    perKey[Symbol.dispose]();
    await advance(10);
    expect([run.status, onError.mock.calls]).toEqual([
      'resolved',
      ['a1', 'b0'].map((item) => [expect.any(StoppedError), item]),
    ]);
  });

  it('starts a first item that waited for its key, even though later generators are open', async () => {
    const perKey = new KeyedLimiter<string>({ total: 2 });
    perKey.pauseFor('a', 100);
    const twice = function* (item: string) {
      yield* [item, item];
    };
    const run = track(pipeline(['a', 'b', 'c']).flatMap(twice, { concurrency: 2, key, perKey }).toArray());
    await advance(100);
    expect(run.value).toEqual('aabbcc'.split(''));
  });

  it('refuses an async key, under which no two items would share a limit', async () => {
    const items = pipeline(['a']).map(String, { key: async (item) => item, perKey: {} });
    await expect(items.toArray()).rejects.toThrow('the result of key must be a key, got a promise');
  });

  it('refuses bad options', () => {
    const map = (options) => () => pipeline([]).map(String, options);
    expect(map({ perKey: {} })).toThrow('perKey needs key');
    expect(map({ key, perKey: new RateLimiter({ limit: 1, interval: 1 }) })).toThrow(
      /^perKey must be a KeyedLimiter/,
    );
    expect(map({ key, perKey: { concurrency: 0 } })).toThrow(RangeError);
    expect(map({ window: 0 })).toThrow(/^window must be an integer of at least 1/);
  });
});

it.each([{}, { perKey: {} }])('gives a throw from key to onError (%o)', async (options) => {
  const onError = vi.fn();
  const items = pipeline(['a', null as never, 'b']).map((item) => item, { key, onError, ...options });
  expect([await items.toArray(), onError.mock.calls]).toEqual([['a', 'b'], [[expect.any(TypeError), null]]]);
});

describe('a long backlog of keys behind total', () => {
  /** A run that has been paused and resumed, so its stage must request a permit for every key again. */
  async function backlog(options = {}) {
    const perKey = new KeyedLimiter<unknown>({ total: 1 });
    const pause = new PauseTokenSource();
    const controller = new AbortController();
    const { fn, calls, inputs } = manual<number>();
    const items = pipeline(range(300), { pause: pause.token, signal: controller.signal });
    const run = track(
      items.forEach(fn, { concurrency: 2, window: Infinity, key: (n) => n, perKey, ...options }),
    );
    await flush();
    const paused = pause.pause();
    calls[0]!.open();
    await paused;
    await flush();
    pause.resume();
    await flush();
    return { perKey, controller, calls, inputs, run };
  }

  it('requests a limited number of keys at a time, and starts them all in order', async () => {
    const { perKey, calls, inputs, run } = await backlog();
    for (const n of range(299, 1)) {
      expect(perKey.stats().waiting).toBeLessThan(70);
      calls[n]!.open();
      await flush();
    }
    expect([run.status, inputs()]).toEqual(['resolved', range(300)]);
    expect(perKey.stats()).toEqual({ keys: 0, running: 0, waiting: 0, refused: 0 });
  });

  it('continues to later keys when every requested key is paused', async () => {
    const { perKey, calls, inputs } = await backlog();
    for (const n of range(198, 2)) perKey.pauseFor(n, 1000);
    calls[1]!.open();
    await flush();
    expect(inputs()).toEqual([0, 1, 200]);
  });

  it.each(['abort', 'dispose'])('leaves no waiter after %s', async (how) => {
    const { perKey, controller, calls, run } = await backlog({ onError() {} });
    if (how === 'abort') controller.abort();
    else perKey[Symbol.dispose]();
    calls[1]!.open();
    await flush();
    expect(run.status).toBe(how === 'abort' ? 'rejected' : 'resolved');
    expect(perKey.stats()).toEqual({ keys: 0, running: 0, waiting: 0, refused: 0 });
  });
});

describe('an item that times out while it waits for its next attempt', () => {
  /** `a0` fails, and requests its key again at 10 ms. It times out at 50 ms. */
  function retrying(items: string[], perKey: KeyedLimiter<string>) {
    const onError = vi.fn();
    const { fn, starts } = timed((item) => (item === 'a0' ? throws('flaky')() : sleep(100)));
    const source = new Channel<string>({ capacity: 9 });
    for (const item of items) source.trySend(item);
    const retry = { backoff: 10, jitter: 'none' as const };
    track(pipeline(source).forEach(fn, { key, perKey, retry, timeout: 50, onError }));
    return {
      source,
      starts,
      failed: () => onError.mock.calls.map(([error, item]) => `${item} ${error.name}`),
    };
  }

  it('stops waiting in the limiter at once', async () => {
    const perKey = new KeyedLimiter<string>();
    const { failed } = retrying(['a0'], perKey);
    await flush();
    track(perKey.run('a', () => sleep(100)));
    await advance(49);
    expect([failed(), perKey.stats().waiting]).toEqual([[], 1]);
    await advance(1);
    expect([failed(), perKey.stats().waiting]).toEqual([['a0 TimeoutError'], 0]);
  });

  it("gives its place in the key's queue to the stage's next item", async () => {
    const perKey = new KeyedLimiter<string>();
    const { source, starts } = retrying(['a0'], perKey);
    await flush();
    track(perKey.run('a', () => sleep(100)));
    await advance(20);
    source.trySend('a1');
    track(perKey.run('a', () => sleep(100)));
    await advance(80);
    expect(starts).toEqual(['a0 0', 'a1 100']);
  });

  it('is not retried when the slot that it waited for becomes free', async () => {
    const perKey = new KeyedLimiter<string>();
    const { starts, failed } = retrying(['a0', 'b0'], perKey);
    await advance(50);
    expect(failed()).toEqual(['a0 TimeoutError']);
    await advance(100);
    expect([starts, perKey.stats()]).toEqual([
      ['a0 0', 'b0 0'],
      { keys: 0, running: 0, waiting: 0, refused: 0 },
    ]);
  });
});

it.each([
  [20, 20],
  [63, 63],
  [64, 33],
  [100, 33],
])('when %d keys wait for total after a pause, puts %d waiters in the limiter', async (keys, waiting) => {
  const perKey = new KeyedLimiter<number>({ total: 1 });
  const pause = new PauseTokenSource();
  const first = gate();
  track(perKey.run(-1, () => first.promise));
  const options = { window: Infinity, key: (n: number) => n, perKey };
  track(pipeline(range(keys), { pause: pause.token }).forEach(() => {}, options));
  await flush();
  expect(perKey.stats().waiting).toBe(keys);
  await pause.pause();
  first.open();
  await flush();
  track(perKey.run(-1, () => gate().promise));
  pause.resume();
  await flush();
  // The stage requests 32 keys at a time, and one more waiter stands for the remaining keys.
  expect(perKey.stats().waiting).toBe(waiting);
});
