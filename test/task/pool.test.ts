import { AsyncLocalStorage } from 'node:async_hooks';
import { Pool, type PoolOptions, StoppedError, TimeoutError } from 'millrace';
import { expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  manual,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';
import { manualPool, numberPool } from '../support/pool.js';

useFakeTime();

it('makes resources as they are needed, up to max, and reuses the latest', async () => {
  const { pool } = numberPool({ name: 'db', max: 2 });
  const [first, second] = await Promise.all([pool.acquire(), pool.acquire()]);
  const third = track(pool.acquire({ timeout: 10 }));
  await advance(10);
  expect(third.error.message).toBe('acquire on "db" timed out after 10 ms (2/2 leased, 1 waiting)');
  first.release();
  second[Symbol.dispose]();
  await expect(pool.run(throws('why'))).rejects.toBe('why');
  expect(await pool.run((value) => value)).toBe(2);
  expect(pool.stats()).toEqual({ state: 'running', size: 2, idle: 2, leased: 0, waiting: 0, refused: 0 });
});

it('ignores a second release or discard, and counts a resource until it is destroyed', async () => {
  const closing = gate();
  const destroy = vi.fn(() => closing.promise);
  const { pool } = numberPool({ max: 1, destroy });
  const lease = await pool.acquire();
  const next = track(pool.acquire());
  lease.discard();
  lease.release();
  lease.discard();
  await flush();
  expect([next.status, destroy.mock.calls]).toEqual(['pending', [[1, expect.anything()]]]);
  closing.open();
  await flush();
  expect(next.value!.value).toBe(2);
});

it.each([() => false, async () => false, throws('why')])(
  'replaces a resource that fails validate, %#',
  async (validate) => {
    const { pool, destroyed } = numberPool({ max: 1, validate });
    expect(await Promise.all(range(3).map(() => pool.run((value) => value)))).toEqual([1, 2, 3]);
    expect(destroyed).toEqual([1, 2]);
  },
);

it('rejects one waiting caller for each failed creation, and does not retry in a loop for min', async () => {
  const [create, onError] = [vi.fn(throws('refused')), vi.fn()];
  const pool = new Pool(create, { min: 3, max: 3, onError });
  await advance(60_000);
  expect([create.mock.calls.length, onError.mock.calls]).toEqual([1, [['refused']]]);
  const results = range(5).map(() => track(pool.acquire()));
  await flush();
  expect([results.map(({ error }) => error), create.mock.calls.length]).toEqual([
    Array(5).fill('refused'),
    6,
  ]);
});

it('gives the next caller a resource whose first caller timed out, and creates nothing for a timeout of 0', async () => {
  const { pool, calls } = manualPool();
  await expect(pool.acquire({ timeout: 0 })).rejects.toThrow(TimeoutError);
  expect(calls).toEqual([]);
  track(pool.acquire({ timeout: 10 }));
  await advance(10);
  const next = track(pool.acquire());
  calls[0]!.open('connection');
  await flush();
  expect([next.value!.value, calls.length, calls[0]!.signal.aborted]).toEqual(['connection', 2, false]);
});

it('keeps min ready, and destroys the rest after idleTimeout', async () => {
  const { pool, destroyed, made } = numberPool({ min: 1, idleTimeout: 100 });
  await flush();
  expect(made()).toBe(1);
  for (const lease of await Promise.all(range(3).map(() => pool.acquire()))) lease.release();
  await advance(99);
  expect(destroyed).toEqual([]);
  await advance(1);
  expect([destroyed, vi.getTimerCount()]).toEqual([[1, 2], 0]);
  (await pool.acquire()).discard();
  await flush();
  expect(pool.stats()).toMatchObject({ size: 1, idle: 1 });
});

it('on a drain, serves the waiting callers, waits for the leases, and disposes each resource', async () => {
  const dispose = vi.fn();
  const pool = new Pool(() => ({ [Symbol.asyncDispose]: dispose }), { max: 1 });
  const lease = await pool.acquire();
  const [waiting, stopped, late] = [
    track(pool.run(() => 'served')),
    track(pool.stop()),
    track(pool.acquire()),
  ];
  await flush();
  expect([stopped.status, late.error]).toEqual(['pending', expect.any(StoppedError)]);
  lease.release();
  await pool.completion;
  expect([waiting.value, dispose.mock.calls.length, pool.stats().size]).toEqual(['served', 1, 0]);
});

it('on an abort, signals its tasks and creations, and still destroys their resources', async () => {
  const destroy = vi.fn();
  const { pool, calls } = manualPool({ destroy });
  const task = manual();
  track(pool.run(task.fn));
  calls[0]!.open('first');
  await flush();
  const [waiting, stopped] = [track(pool.acquire()), track(pool.stop({ mode: 'abort' }))];
  await flush();
  expect([waiting.error, task.calls[0]!.signal.reason, calls[1]!.signal.reason]).toEqual(
    Array(3).fill(expect.any(StoppedError)),
  );
  calls[1]!.open('second');
  task.calls[0]!.open();
  await flush();
  expect([stopped.status, destroy.mock.calls.map(([value]) => value)]).toEqual([
    'resolved',
    ['second', 'first'],
  ]);
});

it("gives a failure of destroy to onError, or else to stop's caller, or else to the process", async () => {
  const onError = vi.fn();
  const [withHandler, withoutHandler] = [
    numberPool({ destroy: throws('stuck'), onError }),
    numberPool({ destroy: throws('stuck') }),
  ];
  await withHandler.pool.run(() => {});
  await withHandler.pool.stop();
  expect(onError.mock.calls).toEqual([['stuck']]);
  expect(await unhandledDuring(async () => (await withoutHandler.pool.acquire()).discard())).toEqual([
    'stuck',
  ]);
  await withoutHandler.pool.run(() => {});
  await expect(withoutHandler.pool.stop()).rejects.toBe('stuck');
});

it('runs create, validate and destroy in the async context that created the pool', async () => {
  const storage = new AsyncLocalStorage();
  const seen: unknown[] = [];
  const look = () => seen.push(storage.getStore()) > 0;
  const pool = storage.run('owner', () => new Pool(look, { validate: look, destroy: look }));
  await storage.run('caller', async () => {
    await pool.run(() => {});
    (await pool.acquire()).discard();
  });
  storage.disable();
  expect(seen).toEqual(['owner', 'owner', 'owner']);
});

it('refuses a min above its max', () => {
  expect(() => numberPool({ min: 11 })).toThrow('min must be finite and at most max, 10, got 11');
});

it('gives a caller an idle resource while an abandoned validation is still running', async () => {
  const { pool } = numberPool({ min: 2, validate: (value) => value === 1 || gate<boolean>().promise });
  await flush();
  const first = track(pool.acquire({ timeout: 10 }));
  await advance(10);
  const second = track(pool.run((value) => value));
  await flush();
  expect([first.error, second.value]).toEqual([expect.any(TimeoutError), 1]);
});

it.each([
  ['creation', { min: 0 }],
  ['creation for min', { min: 1 }],
  ['validation', { validate: () => gate<boolean>().promise }],
])(
  'creates a new resource while a %s whose caller timed out is still running',
  async (_, options: PoolOptions<unknown>) => {
    const { pool, calls } = manualPool({ max: 2, ...options });
    await flush();
    if (options.validate) {
      track(pool.run(() => {}));
      calls[0]!.open('stale');
      await flush();
    }
    const first = track(pool.acquire({ timeout: 10 }));
    await advance(10);
    expect([first.error, calls.length]).toEqual([expect.any(TimeoutError), 1]);
    const [second, third] = [track(pool.acquire()), track(pool.acquire())];
    calls[1]!.open('new');
    await flush();
    expect([second.value!.value, third.status, calls.length]).toEqual(['new', 'pending', 2]);
  },
);

it('creates no extra resource for a remaining caller when the callers ahead abort together', async () => {
  const { pool, calls } = manualPool();
  const controller = new AbortController();
  for (const signal of [controller.signal, controller.signal, undefined]) track(pool.acquire({ signal }));
  controller.abort();
  await flush();
  expect([calls.length, pool.stats().waiting]).toEqual([3, 1]);
});

it.each([() => {}, async () => {}])(
  'reuses a resource whose validate returns nothing, %#',
  async (validate) => {
    const { pool } = numberPool({ max: 1, validate });
    expect(await Promise.all(range(3).map(() => pool.run((value) => value)))).toEqual([1, 1, 1]);
  },
);
