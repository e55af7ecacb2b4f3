import { AsyncLocalStorage } from 'node:async_hooks';
import { AsyncLazy, StoppedError } from 'millrace';
import { expect, it, vi } from 'vitest';
import {
  advance,
  FALSY,
  flush,
  gate,
  isReleased,
  manual,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

function setUp(options?) {
  const { fn, calls } = manual();
  return { lazy: new AsyncLazy((context) => fn(undefined, context), options), calls };
}

function resource(disposal?: unknown) {
  const dispose = vi.fn(() => disposal);
  return { value: { [Symbol.asyncDispose]: dispose }, dispose };
}

it('shares one run, which continues after a caller times out', async () => {
  const { lazy, calls } = setUp({ name: 'config' });
  track(lazy.get({ timeout: 0 }));
  expect([lazy.state, calls.length]).toEqual(['idle', 0]);
  const hasty = track(lazy.get({ timeout: 5 }));
  await advance(5);
  expect(hasty.error.message).toBe('get on "config" timed out after 5 ms (pending, 1 waiting)');
  const patient = lazy.get();
  expect([lazy.stats(), calls[0]!.signal.aborted]).toEqual([{ state: 'pending', waiting: 1 }, false]);
  calls[0]!.open('value');
  expect([await patient, await lazy.get(), lazy.state, calls.length]).toEqual(['value', 'value', 'ready', 1]);
});

it.each(FALSY)('caches %o as a value, and as a failure with cacheFailure', async (value) => {
  const [good, bad] = [vi.fn(() => value), vi.fn(throws(value))];
  const [lazy, failing] = [new AsyncLazy(good), new AsyncLazy(bad, { cacheFailure: true })];
  for (let round = 0; round < 2; round++) {
    await expect(lazy.get()).resolves.toBe(value);
    await expect(failing.get()).rejects.toBe(value);
  }
  expect([good.mock.calls.length, bad.mock.calls.length, failing.state]).toEqual([1, 1, 'failed']);
  await Promise.all([lazy.reset(), failing.reset()]);
  await failing.get().catch(() => {});
  expect(bad).toHaveBeenCalledTimes(2);
});

it('tries again after a failure', async () => {
  const lazy = new AsyncLazy(vi.fn().mockRejectedValueOnce('why').mockReturnValue('value'));
  await expect(lazy.get()).rejects.toBe('why');
  expect([lazy.state, await lazy.get()]).toEqual(['failed', 'value']);
});

it('disposes the old value before making the next, in the async context of the caller of get', async () => {
  const storage = new AsyncLocalStorage();
  const disposal = gate();
  const old = resource(disposal.promise);
  const lazy = new AsyncLazy(vi.fn(() => storage.getStore()).mockReturnValueOnce(old.value));
  await lazy.get();
  const resets = [track(lazy.reset()), track(lazy.reset())];
  const next = track(storage.run('mine', () => lazy.get()));
  await flush();
  expect([resets[1]!.status, next.status, lazy.stats().waiting]).toEqual(['pending', 'pending', 3]);
  disposal.open();
  await flush();
  expect([resets[1]!.status, next.value, old.dispose.mock.calls.length]).toEqual(['resolved', 'mine', 1]);
  storage.disable();
});

it.each(['returns', 'throws'])("gives the next run's value when a run that was reset %s", async (how) => {
  const { lazy, calls } = setUp();
  const result = lazy.get();
  const reset = lazy.reset();
  expect([calls.length, calls[0]!.signal.reason.name]).toEqual([1, 'AbortError']);
  const stale = resource();
  if (how === 'returns') calls[0]!.open(stale.value);
  else calls[0]!.fail('why');
  await reset;
  calls[1]!.open('fresh');
  expect([await result, stale.dispose.mock.calls.length]).toEqual(['fresh', how === 'returns' ? 1 : 0]);
});

it('never starts the factory when disposed unused', async () => {
  const { lazy, calls } = setUp();
  await lazy[Symbol.asyncDispose]();
  await expect(lazy.get()).rejects.toEqual(
    new StoppedError('get on AsyncLazy failed because it was disposed'),
  );
  await expect(lazy.reset()).rejects.toEqual(
    new StoppedError('reset on AsyncLazy failed because it was disposed'),
  );
  expect([lazy.state, calls]).toEqual(['disposed', []]);
});

it('aborts and awaits a running factory when disposed, and disposes its value once', async () => {
  const { lazy, calls } = setUp();
  const result = track(lazy.get());
  const disposals = [track(lazy[Symbol.asyncDispose]()), track(lazy[Symbol.asyncDispose]())];
  await flush();
  expect(result.error).toEqual(new StoppedError('get on AsyncLazy failed because it was disposed'));
  expect([calls[0]!.signal.aborted, disposals[1]!.status]).toEqual([true, 'pending']);
  const dispose = vi.fn();
  calls[0]!.open({ [Symbol.dispose]: dispose });
  await flush();
  expect([dispose.mock.calls.length, disposals[1]!.status, lazy.state]).toEqual([1, 'resolved', 'disposed']);
});

it('rejects the reset when the disposer throws, and keeps working', async () => {
  const lazy = new AsyncLazy(
    vi
      .fn()
      .mockReturnValueOnce({ [Symbol.dispose]: throws('why') })
      .mockReturnValue('next'),
  );
  await lazy.get();
  await expect(lazy.reset()).rejects.toBe('why');
  expect([lazy.state, await lazy.get()]).toEqual(['idle', 'next']);
});

it('does not retain a value that was reset', async () => {
  let value;
  const lazy = new AsyncLazy(() => value);
  const use = async (item) => {
    value = item;
    await lazy.get();
    value = undefined;
    await lazy.reset();
  };
  expect(await isReleased(use)).toBe(true);
});

it('refuses bad arguments', () => {
  expect(() => new AsyncLazy(Promise.resolve() as never)).toThrow(
    'factory must be a function, got a promise',
  );
  expect(() => setUp({ cacheFailure: 1 })).toThrow('cacheFailure must be true or false, got 1');
});

it('disposes a late value in the async context of the disposal, and not of the get', async () => {
  const storage = new AsyncLocalStorage();
  const dispose = vi.fn(() => storage.getStore());
  const lazy = new AsyncLazy(() => flush().then(() => ({ [Symbol.dispose]: dispose })));
  track(storage.run('getter', () => lazy.get()));
  await storage.run('owner', () => lazy[Symbol.asyncDispose]());
  expect(dispose).toHaveReturnedWith('owner');
  storage.disable();
});

it("does not abort the signal of a factory that has returned, since the value's disposal may need it", async () => {
  const lazy = new AsyncLazy(({ signal }) => signal);
  const caller = new AbortController();
  const first = await lazy.get({ signal: caller.signal });
  caller.abort();
  await lazy.reset();
  const second = await lazy.get();
  await lazy[Symbol.asyncDispose]();
  expect([first.aborted, second.aborted]).toEqual([false, false]);
});

it.each([
  ['reset', 'reset'],
  ['dispose', Symbol.asyncDispose],
] as const)('tells a running factory that %s aborted it', (verb, method) => {
  const { lazy, calls } = setUp({ name: 'config' });
  track(lazy.get());
  track(lazy[method]());
  expect(calls[0]!.signal.reason.message).toContain(`${verb} on "config"`);
});
