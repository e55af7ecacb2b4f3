import { Batcher, CircuitBreaker, KeyedLimiter, pipeline, RateLimiter, type Task } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, track, useFakeTime } from '../support/async.js';

useFakeTime();

describe.each<[string, () => (task: Task<void>, options: { signal: AbortSignal }) => Promise<void>]>([
  ['CircuitBreaker', (breaker = new CircuitBreaker()) => breaker.run.bind(breaker)],
  [
    'KeyedLimiter',
    (limiter = new KeyedLimiter()) =>
      (task, options) =>
        limiter.run({}, task, options),
  ],
])('tasks of a %s that start one another', (_, make) => {
  it.each([
    ['continue on a fresh stack', false],
    ['do not start if their caller aborts while the start is deferred', true],
  ])('%s', async (_, leaves) => {
    const run = make();
    const caller = new AbortController();
    let started = 0;
    const next = () => void track(run(task, { signal: caller.signal }));
    const task = (): void => {
      if (++started < 100) next();
    };
    next();
    const atOnce = started;
    if (leaves) caller.abort();
    await flush();
    expect(atOnce).toBeLessThan(100);
    expect(started).toBe(leaves ? atOnce : 100);
  });
});

describe('a call that has been granted its key and is about to start', () => {
  /** The first call of `ids` is in that state at the moment when `first` resolves. */
  function setUp(...ids: string[]) {
    const limiter = new KeyedLimiter();
    const started: string[] = [];
    const run = (id: string) => track(limiter.run('a', () => started.push(id)));
    const first = limiter.run('a', async () => {});
    for (const id of ids) run(id);
    return { limiter, first, started, run };
  }

  it.each([[['a1']], [['a1', 'a2']]])(
    'keeps its place in the queue after a pause, with %j ahead of a later call',
    async (ids) => {
      const { limiter, first, started, run } = setUp(...ids);
      await first;
      limiter.pauseFor('a', 100);
      run('later');
      await advance(99);
      expect(started).toEqual([]);
      await advance(1);
      expect(started).toEqual([...ids, 'later']);
    },
  );

  it('keeps its slot through a pause of 0 ms', async () => {
    const { limiter, first } = setUp('a1');
    await first;
    limiter.pauseFor('a', 0);
    expect(limiter.stats()).toEqual({ keys: 1, running: 1, waiting: 0, refused: 0 });
  });

  it('is not left waiting by a pause that comes after disposal', async () => {
    const { limiter, first } = setUp('a1');
    await first;
    limiter[Symbol.dispose]();
    limiter.pauseFor('a', 100);
    await flush();
    expect([limiter.stats(), vi.getTimerCount()]).toEqual([
      { keys: 0, running: 0, waiting: 0, refused: 0 },
      0,
    ]);
  });
});

it('keeps a key locked that is taken again just after its last waiter aborted', async () => {
  const limiter = new KeyedLimiter();
  const caller = new AbortController();
  limiter.pauseFor('a', 10);
  track(limiter.run('a', () => {}, { signal: caller.signal }));
  vi.advanceTimersByTime(10);
  caller.abort();
  track(limiter.run('a', () => gate().promise));
  await flush();
  expect(limiter.stats('a')).toEqual({ keys: 1, running: 1, waiting: 0, refused: 0 });
});

it('accepts any weight for a key that has no rate', async () => {
  expect(await new KeyedLimiter().run('a', () => 'ran', { weight: 1e9 })).toBe('ran');
});

it('keeps no process alive for a key that has yet to recover', async () => {
  vi.useRealTimers();
  const setTimer = vi.spyOn(globalThis, 'setTimeout');
  using limiter = new KeyedLimiter({ rate: { limit: 1, interval: 60_000 } });
  await limiter.run('a', () => {});
  const timers = setTimer.mock.results.map(({ value }) => value.hasRef());
  setTimer.mockRestore();
  expect(timers).toEqual([false]);
});

describe('a stage under perKey', () => {
  const key = (item: string) => item[0];

  it.each([
    ['start', [0, 100, 200]],
    ['finish', [0, 130, 260]],
  ] as const)("spends its key's rate from each call's %s", async (countFrom, expected) => {
    const origin = performance.now();
    const starts: number[] = [];
    const call = () => {
      starts.push(performance.now() - origin);
      return new Promise((resolve) => setTimeout(resolve, 30));
    };
    const perKey = { rate: { limit: 1, interval: 100, countFrom } };
    track(pipeline(['a1', 'a2', 'a3']).forEach(call, { concurrency: 3, key, perKey }));
    await flush();
    await advance(1000);
    expect(starts).toEqual(expected);
  });

  it('spends no rate on a key whose item cannot start because the stage is full', async () => {
    const perKey = new KeyedLimiter({ rate: { limit: 2, interval: 1000 } });
    const work = gate();
    const call = vi.fn((_item: string) => work.promise);
    await perKey.run('a', () => {});
    perKey.pauseFor('a', 10);
    track(pipeline(['a1', 'b1']).forEach(call, { concurrency: 1, key, perKey }));
    await flush();
    await advance(10);
    const other = track(perKey.run('a', () => {}, { timeout: 0 }));
    await flush();
    expect([call.mock.calls.map(([item]) => item), other.status]).toEqual([['b1'], 'resolved']);
    work.open();
    await flush();
    await advance(1000);
  });

  it('delays an item that was about to start, when the previous caller pauses the key', async () => {
    const perKey = new KeyedLimiter();
    const [work, call] = [gate(), vi.fn()];
    track(perKey.run('a', () => work.promise).then(() => perKey.pauseFor('a', 100)));
    track(pipeline(['a1']).forEach(call, { key, perKey }));
    await flush();
    work.open();
    await flush();
    await advance(99);
    expect(call).not.toHaveBeenCalled();
    await advance(1);
    expect(call).toHaveBeenCalledOnce();
  });
});

it("keeps a batch's place in the limiter's queue when a caller aborts and the weight changes", async () => {
  const limiter = new RateLimiter({ limit: 2, interval: 100 });
  const order: unknown[] = [];
  const batcher = new Batcher((ids: number[]) => (order.push(ids), ids), {
    size: 2,
    rateLimiter: (ids) => ({ limiter, weight: ids.length }),
  });
  const caller = new AbortController();
  limiter.tryAcquire(2);
  track(batcher.call(1));
  track(batcher.call(2, { signal: caller.signal }));
  await advance(50);
  track(limiter.run(() => order.push('later'), { weight: 2 }));
  caller.abort();
  await flush();
  await advance(1000);
  expect(order).toEqual([[1], 'later']);
});
