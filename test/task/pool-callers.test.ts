// When a Pool serves its callers, and which errors they get when it cannot.
import { DeadlockError, Pool, StoppedError, TimeoutError } from 'millrace';
import { enableDiagnostics } from 'millrace/debug';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, range, spendSlice, track, useFakeTime } from '../support/async.js';

useFakeTime();

const create = () => 'resource';
const never = () => gate<never>().promise;

it.each(['max', 'min', 'idleTimeout', 'createTimeout', 'maxWaiting', 'validate', 'destroy', 'onError'])(
  'refuses a bad %s by name',
  (name) => {
    expect(() => new Pool(create, { [name]: -1 })).toThrow(new RegExp(`^${name} must be`));
  },
);

it('refuses an infinite min, and a create or a task that is not a function', async () => {
  expect(() => new Pool(create, { min: Infinity, max: Infinity })).toThrow('min must be finite');
  expect(() => new Pool(1 as never)).toThrow(/^create must be a function/);
  await expect(new Pool(create).run(1 as never)).rejects.toThrow(/^task must be a function/);
});

it('gives the pool and its leases a toStringTag', async () => {
  const pool = new Pool(create);
  const tags = [pool, await pool.acquire()].map((one) => Object.prototype.toString.call(one));
  expect(tags).toEqual(['[object Pool]', '[object Lease]']);
});

it('stops when it is disposed, and names the calls that it then refuses', async () => {
  const pool = new Pool(create);
  await pool[Symbol.asyncDispose]();
  await expect(pool.acquire()).rejects.toThrow('acquire on Pool failed because it was stopped');
  await expect(pool.run(() => {})).rejects.toThrow('run on Pool failed because it was stopped');
});

it('says in a timeout how many resources are being created or validated', async () => {
  const result = track(new Pool(never).run(() => {}, { timeout: 10 }));
  await advance(10);
  expect(result.error.message).toBe(
    'run on Pool timed out after 10 ms (0/10 leased, 1 being made or validated, 1 waiting)',
  );
});

it('refuses timeout 0 at once if validate takes time', async () => {
  const pool = new Pool(create, { min: 1, validate: never });
  await flush();
  const result = track(pool.acquire({ timeout: 0 }));
  expect([pool.stats().waiting, vi.getTimerCount()]).toEqual([0, 0]);
  await flush();
  expect(result.error).toBeInstanceOf(TimeoutError);
});

it('starts a task synchronously if a resource is free, but never ahead of a waiting task', async () => {
  const pool = new Pool(create, { max: 2 });
  const order: string[] = [];
  const run = (id: string) => void pool.run(() => order.push(id));
  run('free');
  expect(order).toEqual(['free']);
  const leases = await Promise.all([pool.acquire(), pool.acquire()]);
  run('waited');
  for (const lease of leases) lease.release();
  run('late');
  await flush();
  expect(order).toEqual(['free', 'waited', 'late']);
});

it.each<[string, (next: () => void) => unknown]>([
  ['tasks', (next) => new Pool(create).run(next)],
  ['creations', (next) => new Pool(next).acquire()],
])('limits the depth of the stack in a chain of %s', async (_, start) => {
  let count = 0;
  const next = () => {
    if (++count < 50) start(next);
  };
  start(next);
  expect(count).toBeLessThan(50);
  await flush();
  expect(count).toBe(50);
});

it('on an abort, does not start a task that has just got its resource, and gives every call a StoppedError', async () => {
  const signals: AbortSignal[] = [];
  const hang = (signal: AbortSignal) => (signals.push(signal), never());
  let made = 0;
  const pool = new Pool(({ signal }) => (++made < 3 ? made : hang(signal)));
  track(pool.run((_, { signal }) => hang(signal)));
  const lease = await pool.acquire();
  const task = vi.fn();
  const granted = track(pool.run(task));
  lease.release();
  track(pool.stop({ mode: 'abort' }));
  await flush();
  expect(task).not.toHaveBeenCalled();
  expect([granted.error, ...signals.map((signal) => signal.reason)]).toEqual(
    ['run', 'run', 'acquire'].map(
      (operation) => new StoppedError(`${operation} on Pool failed because it was stopped`),
    ),
  );
});

it.each(['timeout', 'waitTimeout'])('accepts a %s of 0 if validate takes no time', async (option) => {
  const pool = new Pool(create, { min: 1, validate: () => true });
  await flush();
  expect(await pool.run((value) => value, { [option]: 0 })).toBe('resource');
});

it('serves a call before a second call that is made from create', async () => {
  const order: string[] = [];
  const run = (id: string) => void pool.run(() => order.push(id));
  const pool: Pool<void> = new Pool(async () => run('inner'), { max: 1 });
  run('outer');
  await flush();
  expect(order).toEqual(['outer', 'inner']);
});

it('rejects a call whose signal aborts during its synchronous create, and keeps the resource', async () => {
  const controller = new AbortController();
  const pool = new Pool(() => controller.abort('left'));
  await expect(pool.acquire({ signal: controller.signal })).rejects.toBe('left');
  expect(pool.stats()).toMatchObject({ idle: 1, leased: 0 });
});

it.each([false, true])(
  'starts no task whose create aborts the pool (after a release: %s)',
  async (releases) => {
    let insideCreate = () => {};
    const pool = new Pool(() => insideCreate());
    const lease = await pool.acquire();
    insideCreate = () => {
      if (releases) lease.release();
      track(pool.stop({ mode: 'abort' }));
    };
    const task = vi.fn();
    await expect(pool.run(task)).rejects.toThrow(StoppedError);
    lease.release();
    await pool.completion;
    expect(task).not.toHaveBeenCalled();
  },
);

it('accepts a timeout of 0 when the earlier callers wait only for the next time slice', async () => {
  const pool = new Pool(create, { max: 3, validate: () => true });
  const leases = await Promise.all(range(3).map(() => pool.acquire()));
  const results = range(2).map(() => track(pool.acquire()));
  spendSlice();
  for (const lease of leases) lease.release();
  results.push(track(pool.acquire({ timeout: 0 })));
  await flush();
  expect(results.map(({ status }) => status)).toEqual(Array(3).fill('resolved'));
});

describe('under diagnostics', () => {
  let diagnostics: Disposable;
  beforeEach(() => void (diagnostics = enableDiagnostics()));
  afterEach(() => diagnostics[Symbol.dispose]());

  it('a task that awaits stop is a deadlock, though resources are free', async () => {
    const pool = new Pool(create);
    await expect(pool.run(() => pool.stop())).rejects.toThrow(DeadlockError);
  });

  it('a task that awaits a resource is a deadlock only once every holder awaits one', async () => {
    const pool = new Pool(create, { max: 2 });
    const gates = range(2).map(() => gate());
    const results = gates.map(({ promise }) => track(pool.run(() => promise.then(() => pool.run(() => 1)))));
    gates[0]!.open();
    await flush();
    expect(results[0]!.status).toBe('pending');
    gates[1]!.open();
    await flush();
    expect([results[0]!.value, results[1]!.error]).toEqual([1, expect.any(DeadlockError)]);
  });
});
