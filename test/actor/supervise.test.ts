import { AsyncLocalStorage } from 'node:async_hooks';
import { ActorMap, controlOf, Debouncer, scope, sleep, StoppedError, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, range, throws, track, useFakeTime } from '../support/async.js';

useFakeTime();

function setUp(
  options = {},
  hooks: { build?(id: number, context): unknown; dispose?(id: number): unknown } = {},
) {
  const log: string[] = [];
  let builds = 0;
  const ref = supervise(async (context) => {
    const id = ++builds;
    log.push(`build ${id}`);
    await hooks.build?.(id, context);
    return {
      id: () => id,
      crash: (error: unknown = 'crash') => Promise.reject(error),
      async [Symbol.asyncDispose]() {
        log.push(`dispose ${id}`);
        await hooks.dispose?.(id);
      },
    };
  }, options);
  return { ref, log, control: controlOf(ref) };
}

it('rejects the call, replaces the target, and keeps the same mailbox', async () => {
  const onRestart = vi.fn();
  const { ref, log, control } = setUp({ onRestart });
  const results = [ref.id(), ref.crash('a'), ref.id(), ref.crash('b'), ref.id()].map(track);
  await control.stop();
  expect(results.map((result) => result.value ?? result.error)).toEqual([1, 'a', 2, 'b', 3]);
  expect(log).toEqual([1, 2, 3].flatMap((id) => [`build ${id}`, `dispose ${id}`]));
  expect(onRestart.mock.calls).toEqual([
    ['a', 1],
    ['b', 2],
  ]);
  await control.completion;
});

it('gives up past the limit, which is 3 by default', async () => {
  const { ref, log, control } = setUp();
  const crashes = range(4).map((n) => track(ref.crash(n)));
  const queued = ref.id().catch((error) => error);
  await expect(control.completion).rejects.toBe(3);
  expect(crashes.map((crash) => crash.error)).toEqual(range(4));
  const refusal = new StoppedError('ask on supervised actor failed because it gave up restarting after: 3', {
    cause: 3,
  });
  for (const error of [await queued, await ref.id().catch((error) => error)])
    expect([error, error.cause]).toEqual([refusal, 3]);
  expect(log.slice(-2)).toEqual(['build 4', 'dispose 4']);
  await control.stop();
});

it.each([
  [{ within: 100 }, 99, 'stopped'],
  [{ within: 100 }, 100, 'running'],
  [{}, 59_999, 'stopped'],
  [{}, 60_000, 'running'],
])('under %o, a second crash %i ms later leaves it %s', async (options, gap, state) => {
  const { ref, control } = setUp({ maxRestarts: 1, ...options });
  await advance(1000);
  await ref.crash().catch(() => {});
  await advance(gap);
  track(ref.crash());
  await flush();
  expect(control.stats().state).toBe(state);
});

it('restarts only for errors that restartOn accepts, and not for a missing method', async () => {
  const { ref } = setUp({ restartOn: (error) => error !== 'expected', name: 'db' });
  await expect(ref.crash('expected')).rejects.toBe('expected');
  await expect((ref as any).missing()).rejects.toThrow('"db" has no method "missing"');
  expect(await ref.id()).toBe(1);
});

it('disposes at once, builds after the backoff, and keeps queued calls cancellable', async () => {
  const { ref, log, control } = setUp({ backoff: (restarts, { error }) => restarts * error });
  track(ref.crash(100));
  const [hasty, patient] = [track(control.with({ timeout: 50 }).id()), track(ref.id())];
  await advance(99);
  expect([log, hasty.error.name, patient.status]).toEqual([
    ['build 1', 'dispose 1'],
    'TimeoutError',
    'pending',
  ]);
  await advance(1);
  expect(patient.value).toBe(2);
});

it('counts a failing factory as a crash, and loses no call to it', async () => {
  const { ref } = setUp({}, { build: (id) => id < 3 && Promise.reject('down') });
  expect(await ref.id()).toBe(3);
  const hopeless = supervise(() => undefined as never, { maxRestarts: 0 });
  await expect(controlOf(hopeless).completion).rejects.toThrow(
    "the factory's result must be an object with methods, got undefined",
  );
});

it('gives errors from the disposer and the callbacks to onError, and still restarts', async () => {
  const onError = vi.fn();
  const callbacks = Object.fromEntries(
    ['restartOn', 'onRestart', 'backoff'].map((name) => [name, throws(name)]),
  );
  const { ref } = setUp({ onError, ...callbacks }, { dispose: throws('dispose') });
  track(ref.crash());
  expect(await ref.id()).toBe(2);
  expect(onError.mock.calls.flat()).toEqual(['restartOn', 'dispose', 'onRestart', 'backoff']);
});

describe('a stop during a restart', () => {
  it('drains the queued calls after the restart', async () => {
    const { ref, control } = setUp({ backoff: 100 });
    track(ref.crash());
    const queued = track(ref.id());
    const stopped = track(control.stop());
    await advance(100);
    expect([queued.value, stopped.status]).toEqual([2, 'resolved']);
  });

  it.each(['drain', 'abort'] as const)('skips the backoff when a %s leaves nothing to run', async (mode) => {
    const { ref, log, control } = setUp({ backoff: 60_000 });
    track(ref.crash());
    track(control.with({ timeout: mode === 'drain' ? 5 : Infinity }).id());
    await flush();
    const stopped = track(control.stop({ mode }));
    await advance(5);
    expect([stopped.status, log, vi.getTimerCount()]).toEqual(['resolved', ['build 1', 'dispose 1'], 0]);
  });

  it.each(['returns', 'gives up'])('aborts and awaits a factory that then %s', async (how) => {
    const building = gate();
    let signal!: AbortSignal;
    const { log, control } = setUp(
      { maxRestarts: 0 },
      { build: (_, context) => (({ signal } = context), building.promise) },
    );
    await flush();
    const stopped = track(control.stop({ mode: 'abort' }));
    await flush();
    expect([stopped.status, signal.reason.message]).toEqual([
      'pending',
      'start on supervised actor failed because it was stopped',
    ]);
    if (how === 'returns') building.open();
    else building.fail(signal.reason);
    await control.completion;
    expect(log).toEqual(how === 'returns' ? ['build 1', 'dispose 1'] : ['build 1']);
  });
});

it('builds in the async context of its creator, and is disposed in that of the caller of stop', async () => {
  const storage = new AsyncLocalStorage();
  const seen: unknown[] = [];
  const note = () => seen.push(storage.getStore());
  const { ref, control } = storage.run('creator', () =>
    setUp({ restartOn: note }, { build: note, dispose: note }),
  );
  await flush();
  const calls = storage.run('caller', () => Promise.allSettled([ref.crash(), ref.id()]));
  await Promise.all([calls, storage.run('stopper', () => control.stop())]);
  expect(seen).toEqual(['creator', 'creator', 'creator', 'creator', 'stopper']);
  storage.disable();
});

it('fails the scope that owns it when it gives up', async () => {
  const result = scope(async (s) => {
    track(s.own(setUp({ maxRestarts: 0 }).ref).crash('fatal'));
    await sleep(Infinity, { signal: s.signal });
  });
  await expect(result).rejects.toBe('fatal');
});

it('refuses bad options by name', () => {
  expect(() => supervise({} as never)).toThrow('factory must be a function, got an object');
  for (const name of ['maxRestarts', 'within', 'backoff', 'restartOn', 'onRestart', 'capacity']) {
    expect(() => setUp({ [name]: -1 })).toThrow(new RegExp(`^${name} must be`));
  }
});

it("gives the last target's failed disposal to onError when it gives up", async () => {
  const onError = vi.fn();
  const { ref, control } = setUp({ maxRestarts: 0, onError }, { dispose: throws('dispose') });
  track(ref.crash());
  await control.stop();
  await expect(control.completion).rejects.toBe('crash');
  expect(onError.mock.calls).toEqual([['dispose']]);
});

describe('a crash during a drain with no calls waiting', () => {
  it("gives the factory's error to onError, since onRestart is never called", async () => {
    const [onError, onRestart, built] = [vi.fn(), vi.fn(), gate()];
    const { control } = setUp({ onError, onRestart }, { build: () => built.promise });
    await flush();
    const stopped = control.stop();
    built.fail('no connection');
    await stopped;
    expect([onError.mock.calls, onRestart.mock.calls]).toEqual([[['no connection']], []]);
  });

  it("aborts the crashed object's concurrent calls", async () => {
    const ref = supervise(
      (context) => ({ listen: () => sleep(Infinity, { signal: context.call.signal }), crash: throws('why') }),
      { concurrent: ['listen'] },
    );
    const listening = track(ref.listen());
    await flush();
    track(ref.crash());
    const stopped = track(controlOf(ref).stop());
    await flush();
    expect([listening.status, stopped.status]).toEqual(['rejected', 'resolved']);
  });
});

it("cancels the timers of a map's supervised key as soon as the map drains", async () => {
  const [tick, work] = [vi.fn(), gate()];
  const map = new ActorMap(() => supervise(({ every }) => (every(10, tick), { work: () => work.promise })));
  const calls = Promise.all([map.get(0).work(), map.get(0).work()]);
  await flush();
  const stopped = map.stop();
  await advance(50);
  work.open();
  await Promise.all([calls, stopped]);
  expect(tick).not.toHaveBeenCalled();
});

it('aborts a Debouncer that the aborted actor owns', async () => {
  const ref = supervise(({ own }) => {
    const saves = own(new Debouncer());
    return { save: () => void track(saves.run(0, ({ signal }) => sleep(Infinity, { signal }))) };
  });
  await ref.save();
  await advance(1);
  const stopped = track(controlOf(ref).stop({ mode: 'abort' }));
  await flush();
  expect(stopped.status).toBe('resolved');
});
