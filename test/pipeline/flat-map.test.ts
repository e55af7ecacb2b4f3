import { PassThrough } from 'node:stream';
import { Channel, merge, PauseTokenSource, pipeline, RateLimiter, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';
import { counter, drops } from '../support/sources.js';

useFakeTime();

describe('flatMap', () => {
  it('flattens arrays, promises of them and generators', async () => {
    const expand = [
      () => [],
      async () => [1, 2],
      function* () {
        yield 3;
      },
      async function* () {
        yield* [4, 5];
      },
    ];
    expect(
      await pipeline(expand)
        .flatMap((fn): any => fn(), { concurrency: 2 })
        .toArray(),
    ).toEqual(range(5, 1));
  });

  it.each([
    [true, ['30a', '30b', '20a', '20b']],
    [false, ['20a', '30a', '20b', '30b']],
  ])('runs generators concurrently (ordered: %s)', async (ordered, expected) => {
    async function* slow(ms: number) {
      for (const part of 'ab') yield sleep(ms).then(() => ms + part);
    }
    const result = track(pipeline([30, 20]).flatMap(slow, { concurrency: 2, ordered }).toArray());
    await advance(80);
    expect(result.value).toEqual(expected);
  });

  it('reads an endless iterable only as needed, and closes it', async () => {
    const inner = counter();
    expect(
      await pipeline([1])
        .flatMap(() => inner)
        .take(3)
        .toArray(),
    ).toEqual(range(3));
    expect(inner).toMatchObject({ pulled: 3, closed: 1 });
  });

  it("drops the rest of an array, and awaits a generator's running step", async () => {
    const { dropped, onDrop } = drops();
    const step = gate();
    async function* slow() {
      await step.promise;
      yield 'late';
    }
    const items = pipeline([['a', 'b', 'c'], slow()], { onDrop }).flatMap((inner): any => inner, {
      concurrency: 2,
    });
    const result = track(items.forEach(() => Promise.reject('why')));
    await flush();
    expect(result.status).toBe('pending');
    step.open();
    await flush();
    expect([result.error, dropped.map(([item]) => item)]).toEqual(['why', ['b', 'c', 'late']]);
  });

  it('fails on a string or a failing iterable, unless onError skips the item', async () => {
    function* broken() {
      yield 1;
      throw new Error('inner');
    }
    await expect(
      pipeline(['ab'])
        .flatMap((text) => text)
        .toArray(),
    ).rejects.toThrow(/^the result of the stage "flatMap" must be/);
    const onError = vi.fn();
    expect(
      await pipeline([broken(), [2]])
        .flatMap((inner) => inner, { onError })
        .toArray(),
    ).toEqual([1, 2]);
    expect(onError).toHaveBeenCalledOnce();
  });
});

it.each([
  [undefined, 1],
  [6, 5],
])('reads ahead behind a slow item only with a window (%s)', async (window, pulled) => {
  const behind = counter('async', 20);
  const result = track(
    pipeline([[sleep(10)], behind])
      .flatMap((inner): any => inner, { concurrency: 2, window })
      .toArray(),
  );
  await flush();
  expect(behind.pulled).toBe(pulled);
  await advance(10);
  expect(result.value).toEqual([undefined, ...range(20)]);
});

it("fails the run with a generator's cleanup error", async () => {
  function* rows() {
    try {
      yield* range(3);
    } finally {
      throws('commit failed')();
    }
  }
  await expect(pipeline([0]).flatMap(rows).take(1).toArray()).rejects.toBe('commit failed');
});

it.each(Object.entries({ channel: (c) => c, iterator: (c) => c.values(), merge, pipeline }))(
  'does not count the wait for a quiet %s as work',
  async (_, wrap: any) => {
    const source = new PauseTokenSource();
    track(
      pipeline([new Channel()], { pause: source.token })
        .flatMap((quiet) => wrap(quiet))
        .toArray(),
    );
    await flush();
    await source.pause({ timeout: 0 });
  },
);

describe('a generator with a timeout, a retry or a rate limit', () => {
  it('is retried only before its first item', async () => {
    let tries = 0;
    const onRetry = vi.fn();
    async function* flaky() {
      if (++tries < 2) throw 'before';
      yield tries;
      throw 'after';
    }
    const seen: number[] = [];
    const items = pipeline([0]).flatMap(flaky, { retry: { attempts: 9, backoff: 0, onRetry } });
    await expect(items.forEach((n) => seen.push(n))).rejects.toBe('after');
    expect([seen, onRetry.mock.calls.length]).toEqual([[2], 1]);
  });

  it.each([{ timeout: 35 }, { retry: { attemptTimeout: 35 } }])(
    'is timed only while it runs (%o)',
    async (limit) => {
      let closed = false;
      async function* steps() {
        try {
          for (const n of range(9)) yield sleep(10).then(() => n);
        } finally {
          closed = true;
        }
      }
      const seen: number[] = [];
      const run = track(
        pipeline([0])
          .flatMap(steps, limit)
          .forEach((n) => (seen.push(n), sleep(100))),
      );
      await advance(1000);
      expect([run.error.name, seen, closed, vi.getTimerCount()]).toEqual(['TimeoutError', range(3), true, 0]);
    },
  );

  it('holds a rate that counts from the finish until it ends', async () => {
    const origin = performance.now();
    const rateLimiter = new RateLimiter({ limit: 1, interval: 20, countFrom: 'finish' });
    async function* slow() {
      yield performance.now() - origin;
      await sleep(100);
    }
    const result = track(pipeline(range(2)).flatMap(slow, { concurrency: 2, rateLimiter }).toArray());
    await advance(220);
    expect(result.value).toEqual([0, 120]);
  });

  it('lets a pause be confirmed while it waits at a yield', async () => {
    const source = new PauseTokenSource();
    const items = pipeline([0], { pause: source.token }).flatMap(
      function* () {
        yield* range(3);
      },
      { retry: {} },
    );
    const iterator = items[Symbol.asyncIterator]();
    await iterator.next();
    await flush();
    await source.pause({ timeout: 0 });
    await iterator.return!();
    expect(source.stats()).toEqual({ running: 0, waiting: 0 });
  });
});

describe('a stream that is returned from a call with a timeout or a retry', () => {
  it('has a listener for its error at once', async () => {
    const stream = new PassThrough();
    const run = pipeline([0])
      .flatMap(() => stream, { timeout: 10 })
      .toArray();
    stream.emit('error', 'early');
    stream.end();
    await run;
  });

  it.each([
    ['a timeout', { timeout: 1, onError() {} }, {}, [true]],
    ['a retry', { retry: { attempts: 2, backoff: 0, retryOnResult: () => true } }, {}, [true, false]],
    [
      'a stop before the next attempt',
      { retry: { backoff: 99, retryOnResult: () => true } },
      { timeout: 5 },
      [true],
    ],
  ])('is closed when %s discards it', async (_, options, limits, expected) => {
    const streams: PassThrough[] = [];
    const open = () => sleep(2).then(() => streams[streams.push(new PassThrough()) - 1]!);
    track(pipeline([0], limits).flatMap(open, options).toArray());
    for (const _step of range(6)) await advance(1);
    expect(streams.map(({ destroyed }) => destroyed)).toEqual(expected);
  });
});
