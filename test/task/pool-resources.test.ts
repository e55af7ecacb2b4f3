// When a Pool makes, validates and destroys its resources.
import { Channel, Pool, type PoolOptions } from 'millrace';
import { dump, enableDiagnostics } from 'millrace/debug';
import { expect, it, onTestFinished, vi } from 'vitest';
import { advance, flush, gate, manual, track, unhandledDuring, useFakeTime } from '../support/async.js';
import { manualPool } from '../support/pool.js';

useFakeTime();

/** A pool whose resources are 1, 2, 3… Its `create` is synchronous. */
function setUp(options?: PoolOptions<number>) {
  let made = 0;
  return { pool: new Pool(() => ++made, options), made: () => made };
}

it('lets a drain finish the creation that a caller waits for', async () => {
  const { pool, calls } = manualPool();
  const [result, stopped] = [track(pool.run((value) => value)), track(pool.stop())];
  expect(calls[0]!.signal.aborted).toBe(false);
  calls[0]!.open('made');
  await flush();
  expect([result.value, stopped.status]).toEqual(['made', 'resolved']);
});

it('keeps its idle resources during a drain while a caller may still need a resource', async () => {
  const verdict = gate<boolean>();
  const { pool, made } = setUp({ min: 2, validate: (value) => value === 1 || verdict.promise });
  await flush();
  const result = track(pool.run((value) => value));
  track(pool.stop());
  verdict.open(false);
  await flush();
  expect([result.value, made()]).toEqual([1, 2]);
});

it('creates a replacement for min while a discarded resource is still being destroyed', async () => {
  const { pool } = setUp({ min: 1, destroy: () => gate().promise });
  (await pool.acquire()).discard();
  expect(pool.stats()).toMatchObject({ size: 2, idle: 1 });
});

it('creates again for the second caller after a failed creation for min rejects the first caller', async () => {
  const { pool, calls } = manualPool({ min: 1, max: 1 });
  await flush();
  const [first, second] = [track(pool.acquire()), track(pool.acquire())];
  calls[0]!.fail('refused');
  await flush();
  calls[1]!.open('made');
  await flush();
  expect([first.error, second.value!.value]).toEqual(['refused', 'made']);
});

it('serves a caller from a pending creation for min, after an earlier caller was served', async () => {
  const { pool, calls } = manualPool({ min: 2 });
  await flush();
  calls[0]!.open('first');
  await flush();
  const results = [track(pool.acquire()), track(pool.acquire())];
  calls[1]!.open('second');
  await flush();
  expect([results.map(({ value }) => value!.value), calls.length]).toEqual([['first', 'second'], 2]);
});

it('serves a caller from a pending creation for min, after a creation for another caller has ended', async () => {
  const { pool, calls } = manualPool({ min: 2, destroy: () => {} });
  await flush();
  for (const call of calls) call.open();
  const leases = await Promise.all([pool.acquire(), pool.acquire()]);
  const first = track(pool.acquire());
  for (const lease of leases) lease.discard();
  calls[2]!.open('for the caller');
  await flush();
  const second = track(pool.acquire());
  calls[3]!.open('for min');
  await flush();
  expect([first.value!.value, second.value!.value, calls.length]).toEqual(['for the caller', 'for min', 4]);
});

it('creates nothing for an aborted caller when an earlier abort listener discards a resource', async () => {
  const { pool, made } = setUp({ max: 1, destroy: () => {} });
  const lease = await pool.acquire();
  const controller = new AbortController();
  controller.signal.addEventListener('abort', () => lease.discard());
  track(pool.acquire({ signal: controller.signal }));
  controller.abort();
  expect([made(), pool.stats().size]).toEqual([1, 0]);
});

it('keeps a resource whose validation ends after its caller timed out, and validates no other', async () => {
  const { fn, calls } = manual();
  const { pool } = setUp({ min: 1, validate: fn });
  await flush();
  track(pool.acquire({ timeout: 10 }));
  await advance(10);
  calls[0]!.open(true);
  await flush();
  expect([calls.length, pool.stats()]).toMatchObject([1, { size: 1, idle: 1 }]);
});

it("starts a new creation when the pending creation's caller timed out and another caller awaits a validation", async () => {
  const { pool, calls } = manualPool({ validate: () => gate<boolean>().promise });
  track(pool.run(() => {}));
  calls[0]!.open('idle');
  await flush();
  track(pool.acquire());
  track(pool.acquire({ timeout: 10 }));
  await advance(10);
  track(pool.acquire());
  expect(calls).toHaveLength(3);
});

it('does not nest calls to create when create uses the pool', async () => {
  const log: string[] = [];
  let inside: (() => unknown) | undefined;
  const pool = new Pool(() => {
    const act = inside;
    inside = undefined;
    log.push('in');
    act?.();
    log.push('out');
  });
  const lease = await pool.acquire();
  inside = () => (track(pool.acquire()), lease.discard());
  await pool.acquire();
  expect(log.join(' ')).toBe('in out in out in out');
});

it('fails a stop with the first failure of destroy, and leaves none unhandled', async () => {
  const { pool } = setUp({ min: 2, destroy: (value) => Promise.reject(value) });
  await flush();
  expect(await unhandledDuring(() => expect(pool.stop()).rejects.toBe(1))).toEqual([]);
});

it.each(['drain', 'abort'] as const)(
  'continues a %s after destroy has failed, and rejects only once every resource is destroyed',
  async (mode) => {
    const closing = gate();
    const destroy = vi.fn((value: number) => (value === 1 ? Promise.reject('stuck') : closing.promise));
    const { pool } = setUp({ min: 3, destroy });
    await flush();
    const stops = [track(pool.stop({ mode })), track(pool.stop()), track(pool.completion)];
    await flush();
    expect([destroy.mock.calls.length, stops[0]!.status]).toEqual([3, 'pending']);
    closing.open();
    await flush();
    expect(stops.map(({ error }) => error)).toEqual(['stuck', 'stuck', 'stuck']);
    expect(pool.stats()).toMatchObject({ state: 'stopped', size: 0 });
    await expect(pool.stop()).resolves.toBeUndefined();
  },
);

it('gives onError every failure of destroy during a stop, which then resolves', async () => {
  const onError = vi.fn();
  const { pool } = setUp({ min: 2, destroy: (value) => Promise.reject(value), onError });
  await flush();
  await Promise.all([pool.stop(), pool.completion]);
  expect(onError.mock.calls).toEqual([[1], [2]]);
});

it('does not keep the process alive for idleTimeout', () => {
  const setTimer = vi.spyOn(globalThis, 'setTimeout');
  void setUp({ idleTimeout: 100 }).pool.run(() => {});
  const held = setTimer.mock.results.map(({ value }) => value.hasRef());
  // Restore the spy now. Restored after the test, it would replace the real `setTimeout` with the fake one.
  vi.restoreAllMocks();
  expect(held).toEqual([false]);
});

it('is named in a dump as the caller of a wait inside create', () => {
  const diagnostics = enableDiagnostics();
  onTestFinished(() => diagnostics[Symbol.dispose]());
  const sockets = new Channel({ name: 'sockets' });
  track(new Pool(() => sockets.receive(), { name: 'db' }).acquire());
  expect(dump()).toMatch(/receive on "sockets".*, from "db"\n/);
});

it('refills to min only once a destroyed resource has made room under max', async () => {
  const destroyed = gate();
  const { pool, made } = setUp({ min: 1, max: 1, destroy: () => destroyed.promise });
  (await pool.acquire()).discard();
  await flush();
  expect(made()).toBe(1);
  destroyed.open();
  await flush();
  expect(made()).toBe(2);
});
