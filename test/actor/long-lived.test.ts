// Signals, owners and maps that last a long time, or hold a great many things.
import { ActiveObject, actor, ActorMap, controlOf, scope, Semaphore, sleep, supervise } from 'millrace';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { KINDS, Puppet } from '../support/actors.js';
import { flush, gate, range, track } from '../support/async.js';

describe.each(Object.entries(KINDS))(
  'the signal that a stepwise generator of %s read in its first step',
  (_, make) => {
    async function waitingInSecondStep(options = {}) {
      const ref = make((context) => new Puppet(context), { stepwise: ['other'] });
      const stream = await controlOf(ref)
        .with(options)
        .other(async function* (context) {
          const { signal } = context.call;
          yield 1;
          await sleep(Infinity, { signal });
        });
      await stream.next();
      return { ref, step: stream.next() as Promise<unknown> };
    }

    it('aborts with the actor', async () => {
      const { ref, step } = await waitingInSecondStep();
      const result = track(step);
      await flush();
      await controlOf(ref).stop({ mode: 'abort' });
      await flush();
      expect(result.error.name).toBe('StoppedError');
    });

    it('aborts when a later step times out, without counting a crash', async () => {
      const { ref, step } = await waitingInSecondStep({ runTimeout: 5 });
      await expect(step).rejects.toThrow('5 ms of running');
      expect(await ref.run(() => 'free')).toBe('free');
      expect(controlOf(ref).stats().restarts).toBe(0);
    });
  },
);

describe('an owner forgets', () => {
  it('an ActiveObject that has stopped, if the owner is a scope', async () => {
    const dispose = vi.spyOn(ActiveObject.prototype, Symbol.asyncDispose);
    await scope(async ({ own }) => {
      await own(new ActiveObject(() => {})).stop();
      await flush();
    });
    expect(dispose).not.toHaveBeenCalled();
    dispose.mockRestore();
  });

  it.each([
    ['a scope', (use) => scope(({ own }) => use(own))],
    [
      'an actor',
      async (use) => {
        await using owner = actor(({ own }) => ({ run: () => use(own) }));
        await owner.run();
      },
    ],
  ])("a map's key that was stopped through its ref, if the owner is %s", async (_, withOwner) => {
    const map = new ActorMap(() => ({ ping() {} }));
    await withOwner(async (own) => {
      const [forgotten, kept] = [own(map.get('forgotten')), own(map.get('kept'))];
      await Promise.all([forgotten.ping(), kept.ping()]);
      await controlOf(forgotten).stop();
      await flush();
      await forgotten.ping();
    });
    expect(map.keys()).toEqual(['forgotten']);
  });
});

describe.each(['drain', 'abort'] as const)('a %s of a map with many idle keys', (mode) => {
  it('yields to the event loop before it has stopped every key', async () => {
    let disposed = 0;
    const map = new ActorMap(() => ({
      ping() {},
      [Symbol.dispose]() {
        const until = performance.now() + 0.05;
        while (performance.now() < until) continue;
        disposed++;
      },
    }));
    for (const key of range(3000)) await map.get(key).ping();
    await sleep(1);
    const stopped = map.stop({ mode });
    expect(map.keys()).toEqual([]);
    await new Promise(setImmediate);
    expect(disposed).toBeLessThan(1000);
    await stopped;
    expect(disposed).toBe(3000);
  });

  it('starts no timer task of a key that it has not yet stopped', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
    onTestFinished(() => void vi.useRealTimers());
    const tick = vi.fn();
    const map = new ActorMap((_, { every }) => (every(10, tick), { ping() {} }));
    for (const key of range(1000)) await map.get(key).ping();
    const stopped = map.stop({ mode });
    vi.advanceTimersByTime(10);
    await stopped;
    expect(tick).not.toHaveBeenCalled();
    expect(vi.getTimerCount()).toBe(0);
  });

  it('defers an idle key that has a cleanup on a drain, and stops that key at once on an abort', async () => {
    const map = new ActorMap((_, { defer }) => (defer(() => {}), { ping() {} }));
    for (const key of range(300)) await map.get(key).ping();
    await flush();
    const stopped = map.stop({ mode });
    expect(controlOf(map.get(299)).stats().state).toBe(mode === 'drain' ? 'running' : 'aborting');
    await stopped;
  });

  it('immediately stops a key that spawned a task outside any call', async () => {
    const map = new ActorMap((_, context) => ({ spawner: () => context.spawn }));
    for (const key of range(300)) await map.get(key).spawner();
    const spawn = await map.get(299).spawner();
    await flush();
    void spawn(({ signal }) => sleep(Infinity, { signal }));
    const stopped = map.stop({ mode });
    expect(controlOf(map.get(299)).stats().state).not.toBe('running');
    await stopped;
  });

  it('immediately stops a busy key', async () => {
    const map = new ActorMap(() => ({ run: (task) => task() }));
    for (const key of range(300)) await map.get(key).run(() => {});
    const work = gate();
    track(map.get(299).run(() => work.promise));
    await flush();
    const stopped = map.stop({ mode });
    expect(controlOf(map.get(299)).stats().state).toBe(mode === 'drain' ? 'draining' : 'aborting');
    work.open();
    await stopped;
  });
});

describe("a container's lifecycle hook", () => {
  it('runs if the object has it, and otherwise does nothing, even after the stop', async () => {
    const ref: any = supervise(() => ({ onModuleInit: () => 'ready' }));
    expect([await ref.onModuleInit(), await ref.onApplicationBootstrap()]).toEqual(['ready', undefined]);
    await expect(ref.onSomethingElse()).rejects.toThrow('has no method');
    await controlOf(ref).stop();
    expect(await ref.onApplicationShutdown()).toBeUndefined();
  });
});

describe('idle timeouts that are due when the time slice is used up', () => {
  async function expireWithSliceSpent() {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
    onTestFinished(() => void vi.useRealTimers());
    const map = new ActorMap(() => ({ ping() {} }), { idleTimeout: 10 });
    for (const key of range(300)) await map.get(key).ping();
    await flush();
    // On a fake clock, a time slice ends only after a fixed number of operations.
    const lock = new Semaphore(1);
    for (let count = 0; count < 60_000; count++) void lock.run(() => {});
    vi.advanceTimersByTime(10);
    return map;
  }

  it('stop their keys only after the event loop has run', async () => {
    const map = await expireWithSliceSpent();
    expect(map.keys()).toHaveLength(300);
    while (map.keys().length > 0) await new Promise(setImmediate);
  });

  it('do not stop a key that is called in the meantime', async () => {
    const map = await expireWithSliceSpent();
    await map.get(299).ping();
    while (map.keys().length > 1) await new Promise(setImmediate);
    expect(map.keys()).toEqual([299]);
    expect(controlOf(map.get(299)).stats().handled).toBe(2);
  });
});

it("closes an aborted stream in mailbox order during a map's drain", async () => {
  const log: string[] = [];
  const map = new ActorMap(
    () => ({
      run: (task) => task(),
      async *items() {
        try {
          yield* [1, 2];
        } finally {
          log.push('closed');
        }
      },
    }),
    { stepwise: ['items'] },
  );
  const reader = new AbortController();
  const stream = await controlOf(map.get('a')).with({ signal: reader.signal }).items();
  await stream.next();
  const work = gate();
  track(map.get('a').run(() => work.promise));
  track(stream.next());
  reader.abort();
  await flush();
  track(map.get('a').run(() => log.push('later call')));
  const stopped = map.stop();
  work.open();
  await stopped;
  expect(log).toEqual(['closed', 'later call']);
});
