import { ActorMap, controlOf, PauseTokenSource, sleep, StoppedError, supervise } from 'millrace';
import { expect, it, vi } from 'vitest';
import {
  advance,
  flush,
  gate,
  isReleased,
  microtasks,
  range,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';

useFakeTime();

function setUp(
  options = {},
  hooks: { build?(id: string, context): unknown; dispose?(id: string): unknown } = {},
) {
  const log: string[] = [];
  let builds = 0;
  const map = new ActorMap(
    async (key: string, context) => {
      const id = `${key}${++builds}`;
      log.push(`build ${id}`);
      await hooks.build?.(id, context);
      return {
        id: () => id,
        run: (task: () => unknown) => task(),
        async [Symbol.asyncDispose]() {
          await hooks.dispose?.(id);
          log.push(`disposed ${id}`);
        },
      };
    },
    { idleTimeout: 100, ...options },
  );
  return { map, log, a: map.get('a') };
}

it('creates one actor for each key on its first call, and runs keys concurrently', async () => {
  const { map, log, a } = setUp({ name: 'carts', capacity: 2 });
  await flush();
  expect([log, controlOf(a).stats()]).toEqual([
    [],
    {
      state: 'stopped',
      running: 0,
      queued: 0,
      capacity: 2,
      waiting: 0,
      handled: 0,
      failed: 0,
      dropped: 0,
      refused: 0,
      restarts: 0,
    },
  ]);
  track(a.run(() => gate().promise));
  const behind = track(controlOf(map.get('a')).with({ timeout: 5 }).id());
  expect(await map.get('b').id()).toBe('b2');
  await flush();
  expect(map.stats()).toEqual({
    state: 'running',
    actors: 2,
    running: 1,
    queued: 1,
    waiting: 1,
    handled: 1,
    failed: 0,
    dropped: 0,
    refused: 0,
    restarts: 0,
  });
  await advance(5);
  expect(behind.error.message).toMatch(/^ask on "carts"\["a"\] timed out/);
});

it('stops an actor idleTimeout after its last call has ended, and builds a new actor for the next call', async () => {
  const { map, log, a } = setUp();
  await a.id();
  await advance(90);
  track(a.run(() => sleep(50)));
  await advance(149);
  expect(log).toEqual(['build a1']);
  await advance(1);
  expect([log, map.stats().actors, vi.getTimerCount()]).toEqual([['build a1', 'disposed a1'], 0, 0]);
  expect(await a.id()).toBe('a2');
});

it('keeps its actors by default', async () => {
  const map = new ActorMap(() => ({ ping() {} }));
  await map.get(0).ping();
  await flush();
  expect([map.stats().actors, vi.getTimerCount()]).toEqual([1, 0]);
});

it('makes a call that races an idle stop wait for the disposal', async () => {
  const disposal = gate();
  const { map, log, a } = setUp({}, { dispose: () => disposal.promise });
  await a.id();
  await advance(100);
  const aborted = track(a.id());
  track(controlOf(a).stop({ mode: 'abort' }));
  const racing = track(a.id());
  await flush();
  expect([aborted.error.name, racing.status, map.stats().actors]).toEqual(['StoppedError', 'pending', 3]);
  disposal.open();
  await flush();
  expect([racing.value, log, map.stats().actors]).toEqual(['a2', ['build a1', 'disposed a1', 'build a2'], 1]);
});

it('fails the calls that waited for a failing factory, forgets the key, and tries again', async () => {
  const onError = vi.fn();
  const { map, a } = setUp(
    { onError, capacity: 2 },
    { build: (id) => id === 'a1' && Promise.reject('down') },
  );
  const results = [a.id(), controlOf(a).tell.id(), a.id()].map(track<unknown>);
  await flush();
  expect([results.map((result) => result.error), onError.mock.calls]).toEqual([
    ['down', undefined, 'down'],
    [['down']],
  ]);
  expect([map.stats().actors, await a.id()]).toEqual([0, 'a2']);
  await expect(new ActorMap(() => 5 as unknown as { id(): void }).get(0).id()).rejects.toThrow(
    /^the factory's result must be/,
  );
});

it('builds nothing for a call that is refused', async () => {
  const { map, log, a } = setUp();
  await expect(
    controlOf(a)
      .with({ signal: AbortSignal.abort('why') })
      .id(),
  ).rejects.toBe('why');
  await flush();
  expect([log, map.stats().actors]).toEqual([[], 0]);
});

it("gives a disposer's failure to the caller of stop, or else to onError", async () => {
  const onError = vi.fn();
  const { map, a } = setUp({ onError }, { dispose: (id) => Promise.reject(id) });
  await a.id();
  await advance(100);
  await a.id();
  const stopped = controlOf(a).stop();
  const next = a.id();
  await expect(stopped).rejects.toBe('a2');
  expect([await next, await map.get('b').id()]).toEqual(['a3', 'b4']);
  await expect(map.stop()).rejects.toBe('a3');
  await expect(controlOf(a).completion).rejects.toBe('a3');
  expect(onError.mock.calls.flat()).toEqual(['a1', 'b4']);

  const unwatched = setUp({}, { dispose: throws('why') });
  expect(await unhandledDuring(() => unwatched.a.id().then(() => advance(100)))).toEqual(['why']);
});

it('drains every key on stop, and then refuses calls', async () => {
  const { map, log, a } = setUp({ name: 'carts' });
  const results = range(2).flatMap(() => [a.id(), map.get('b').id()]);
  await Promise.all([map[Symbol.asyncDispose](), map.completion, controlOf(map.get('never')).stop()]);
  expect(await Promise.all(results)).toEqual(['a1', 'b2', 'a1', 'b2']);
  expect([log.slice(2).sort(), vi.getTimerCount()]).toEqual([['disposed a1', 'disposed b2'], 0]);
  await expect(a.id()).rejects.toEqual(new StoppedError('ask on "carts" failed because it was stopped'));
  await expect(
    controlOf(a)
      .with({ signal: AbortSignal.abort('why') })
      .id(),
  ).rejects.toBe('why');
  await setUp().map.stop();
});

it('aborts a running factory when its grace period ends', async () => {
  const { map, a } = setUp({}, { build: (_, { signal }) => sleep(Infinity, { signal }) });
  const results = [track(a.id()), track(map.stop({ gracePeriod: 10 }))];
  await advance(10);
  expect([results[0]!.error.name, results[1]!.status, map.stats().state]).toEqual([
    'StoppedError',
    'resolved',
    'stopped',
  ]);
});

it('retains neither the key nor the target of a stopped actor', async () => {
  const map = new ActorMap((key: object) => ({ key, ping() {} }), { idleTimeout: 1 });
  expect(
    await isReleased((key) =>
      map
        .get(key)
        .ping()
        .then(() => advance(1)),
    ),
  ).toBe(true);
});

it('refuses bad arguments', () => {
  expect(() => new ActorMap({} as never)).toThrow(/^factory must be a function/);
  expect(() => setUp({ idleTimeout: -1 })).toThrow(/^idleTimeout must be/);
});

it("aborts a key's draining actor along with its successor", async () => {
  const { a } = setUp();
  const work = gate();
  track(a.run(() => work.promise));
  const old = track(a.id());
  await flush();
  track(controlOf(a).stop());
  track(a.id());
  const stopped = controlOf(a).stop({ mode: 'abort' });
  work.open();
  await stopped;
  expect(old.error).toBeInstanceOf(StoppedError);
});

it('builds a new actor for a key whose supervised target has given up', async () => {
  const map = new ActorMap(() =>
    supervise(() => ({ run: (task: () => unknown) => task() }), { maxRestarts: 0 }),
  );
  await expect(map.get(0).run(throws('why'))).rejects.toBe('why');
  await flush();
  expect(await map.get(0).run(() => 'fresh')).toBe('fresh');
});

it('disposes no idle target during a pause, and counts a disposal as running for the pause', async () => {
  const source = new PauseTokenSource();
  const disposal = gate();
  const dispose = vi.fn(() => disposal.promise);
  const { a } = setUp({ pause: source.token }, { dispose });
  await a.id();
  await source.pause();
  await advance(1000);
  expect(dispose).not.toHaveBeenCalled();
  source.resume();
  await advance(100);
  expect([dispose.mock.calls.length, source.stats().running]).toEqual([1, 1]);
  disposal.open();
  await flush();
  expect(source.stats().running).toBe(0);
});

it('builds once for the calls made while the factory runs, and builds again for a call made by onError', async () => {
  const building = gate();
  let retried;
  const { log, a } = setUp(
    { onError: () => (retried = a.id()) },
    { build: (id) => id === 'a1' && building.promise },
  );
  await controlOf(a).tell.id();
  await flush();
  track(a.id());
  building.fail('down');
  await flush();
  expect([await retried, await a.id(), log]).toEqual(['a2', 'a2', ['build a1', 'build a2']]);
});

it('builds for a call that follows a refused call by a few microtasks', async () => {
  for (const delay of range(8)) {
    const { a } = setUp();
    track(controlOf(a).with({ timeout: 0 }).id());
    await microtasks(delay);
    expect(await a.id()).toBe('a1');
  }
});
