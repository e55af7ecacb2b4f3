// What garbage collection does to the link from a caller's signal to a function's.
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { collectGarbage, listenersOn } from '../support/async.js';

// The module makes its registry, and looks at the platform, only once.
beforeEach(() => void vi.resetModules());
afterEach(() => {
  vi.unstubAllGlobals();
  vi.resetModules();
});

async function load() {
  const { linkNatively, linkWeakly } = await import('../../src/core/signal/link.js');
  const follow = (parent: AbortSignal, controller = new AbortController()) => {
    linkWeakly(controller, parent);
    return controller.signal;
  };
  return { follow, linkNatively };
}

it("the caller's signal loses its listener when the last follower is collected, and not before", async () => {
  const { follow } = await load();
  const { signal } = new AbortController();
  const held = [follow(signal)];
  const dropped = new WeakRef(follow(signal));
  await collectGarbage(() => dropped.deref() === undefined);
  expect([dropped.deref(), listenersOn(signal)]).toEqual([undefined, 1]);
  held.pop();
  await collectGarbage(() => listenersOn(signal) === 0);
  expect(listenersOn(signal)).toBe(0);
});

it('an abort skips a follower that is collected and not yet finalized', async () => {
  const { follow } = await load();
  vi.stubGlobal(
    'FinalizationRegistry',
    class {
      register() {}
    },
  );
  const controller = new AbortController();
  const dropped = new WeakRef(follow(controller.signal));
  const held = follow(controller.signal);
  await collectGarbage(() => dropped.deref() === undefined);
  controller.abort('late');
  expect([dropped.deref(), held.reason]).toEqual([undefined, 'late']);
});

it("Node's own `any`, which leaks, is never used to link signals", async () => {
  const { linkNatively } = await load();
  const any = vi.spyOn(AbortSignal, 'any');
  const link = () => linkNatively(new AbortController(), () => new AbortController().signal);
  expect([link(), link()]).toEqual([undefined, undefined]);
  expect(any).not.toHaveBeenCalled();
  any.mockRestore();
});

it.each(['Bun', 'Deno'])(
  "%s's `any` is used to link signals, although that runtime has Node's modules",
  async (name) => {
    vi.stubGlobal(name, {});
    const { linkNatively } = await load();
    expect(linkNatively(new AbortController(), () => AbortSignal.abort('why'))?.reason).toBe('why');
  },
);
