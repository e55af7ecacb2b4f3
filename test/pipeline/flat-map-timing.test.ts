import { pipeline, RateLimiter, sleep } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, range, track, useFakeTime } from '../support/async.js';

describe('flatMap with a timeout, a retry or a rate limit', () => {
  useFakeTime();

  it.each([
    ['an array', (parts: unknown[]) => parts],
    ['an iterator that has no throw', (parts: unknown[]) => parts.values()],
    ['an iterable that has no next', (parts: unknown[]) => Object.assign(new Set(parts), { throw() {} })],
  ])('does not time the reading of %s', async (_, wrap) => {
    const run = track(
      pipeline([0])
        .flatMap(() => wrap(['a', sleep(20).then(() => 'b')]), { timeout: 5 })
        .toArray(),
    );
    await advance(20);
    expect(run.value).toEqual(['a', 'b']);
  });

  it('starts a generator in the same step in which its rate is spent', async () => {
    const log: string[] = [];
    function* rows(n: number) {
      yield log.push(`start ${n}`);
    }
    const rateLimiter = new RateLimiter({ limit: 2, interval: 99 });
    await pipeline(range(2))
      .flatMap((n) => (log.push(`call ${n}`), rows(n)), { concurrency: 2, rateLimiter })
      .toArray();
    expect(log).toEqual(['call 0', 'start 0', 'call 1', 'start 1']);
  });

  it('leaves no timer once a generator has ended', async () => {
    function* rows() {
      yield* range(2);
    }
    const items = pipeline([0]).flatMap(rows, { timeout: 99, retry: { attemptTimeout: 50 } });
    expect([await items.toArray(), vi.getTimerCount()]).toEqual([range(2), 0]);
  });
});

it.each([
  [25, range(3), 'TimeoutError'],
  [50, range(5), undefined],
  [0, range(5), undefined],
])(
  'adds up the steps of a generator that never waits, unless its timeout is 0 (%i ms)',
  async (timeout, expected, error) => {
    // The clock moves by 10 ms in each step, and no timer gets to fire.
    let time = Math.ceil(performance.now());
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => time);
    function* busy() {
      for (const n of range(5)) yield ((time += 10), n);
    }
    const seen: number[] = [];
    const run = pipeline([0])
      .flatMap(busy, { timeout })
      .forEach((n) => seen.push(n));
    const name = await run.catch((failure) => failure.name).finally(() => clock.mockRestore());
    expect([seen, name]).toEqual([expected, error]);
  },
);
