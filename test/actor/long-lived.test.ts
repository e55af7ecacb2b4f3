// Signals, owners and maps that last a long time, or hold a great many things.
import { ActiveObject, actor, ActorMap, controlOf, scope, sleep, supervise } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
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

    it('aborts when a later step times out, which is no crash', async () => {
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
  it('lets the event loop run before it has even reached them all', async () => {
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

  it('reaches a busy key at once', async () => {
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
