// The time slice by itself, with a clock and an event loop that the test moves.
import { afterEach, describe, expect, it, vi } from 'vitest';
import { gate, microtasks, range } from '../support/async.js';

const resource = { label: 'resource' };

afterEach(() => {
  vi.doUnmock('#builtins');
  vi.unstubAllGlobals();
  vi.useRealTimers();
  vi.resetModules();
});

/** `runtime` adds to the runtime's timers, and `undefined` stands for one that has none. */
async function load(runtime: object | undefined) {
  let turn = gate();
  const timers = runtime && { scheduler: { yield: () => turn.promise }, ...runtime };
  vi.resetModules();
  vi.doMock('#builtins', () => ({ asyncHooks: undefined, events: undefined, timers }));
  const timeSlice = await import('../../src/core/schedule/time-slice.js');
  const { hooks } = await import('../../src/core/hooks.js');
  const clock = { time: 0, now: () => clock.time };
  vi.stubGlobal('performance', clock);
  return {
    ...timeSlice,
    clock,
    spend: () => {
      timeSlice.shouldYield(resource);
      clock.time += 10;
      expect(timeSlice.shouldYield(resource)).toBe(true);
    },
    takeTurn: async () => {
      turn.open();
      turn = gate();
      await microtasks(3);
    },
    /** Puts a scheduler in place, which holds every caller back or none. */
    schedule: (holding: boolean) => {
      const scheduler = { holding, holdsBack: vi.fn(() => holding), defer: vi.fn(), setTimer: vi.fn() };
      hooks.scheduler = scheduler as never;
      return scheduler;
    },
  };
}

it('stops a loop of slow rounds as soon as the slice is spent', async () => {
  const { loopShouldYield, clock } = await load({});
  expect(range(20).findIndex(() => (clock.time++, loopShouldYield(resource)))).toBe(5);
});

it('ends after 50,000 operations on fake time, however much of that passes', async () => {
  const { shouldYield, clock } = await load({});
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  expect(range(60_000).findIndex(() => (clock.time++, shouldYield(resource)))).toBe(50_000);
});

it('does not count an operation twice', async () => {
  const { shouldYield, shouldYieldAfterGrant, clock } = await load({});
  shouldYield(resource);
  clock.time += 10;
  expect([shouldYieldAfterGrant(resource), shouldYield(resource), shouldYieldAfterGrant(resource)]).toEqual([
    false,
    true,
    true,
  ]);
});

it('calls an action at once, or after the callers that it has deferred if it is spent', async () => {
  const { afterDeferredCallers, afterYield, spend, takeTurn } = await load({});
  const order: string[] = [];
  afterDeferredCallers(() => order.push('at once'));
  spend();
  afterDeferredCallers(() => order.push('action'));
  afterYield(resource, 'send', () => order.push('caller'));
  expect(order).toEqual(['at once']);
  await takeTurn();
  expect(order).toEqual(['at once', 'caller', 'action']);
});

it('resumes a caller that it has deferred on a runtime with no timers module', async () => {
  const { resolved, spend } = await load(undefined);
  spend();
  expect(await resolved(resource, 'receive', 'item')).toBe('item');
});

it('resumes a caller as its own request, on a runtime that has requests', async () => {
  const order: string[] = [];
  const bindToRequest = (resume: () => void) => () => (order.push('request'), resume());
  const { afterYield, spend, takeTurn } = await load({ bindToRequest });
  spend();
  afterYield(resource, 'send', () => order.push('caller'));
  await takeTurn();
  expect(order).toEqual(['request', 'caller']);
});

describe('shares', () => {
  const [busy, other] = [{ label: 'busy' }, { label: 'other' }];

  /** Spends `count` slices in a row, each of which defers a caller of both objects. */
  async function afterSpentSlices(count: number) {
    const slice = await load({});
    for (let spent = 0; spent < count; spent++) {
      slice.spend();
      for (const object of [busy, other]) slice.afterYield(object, 'send', () => {});
      await slice.takeTurn();
    }
    /** Runs `busy` without a break until it has to yield, and returns how many milliseconds that took. */
    const runBusy = () => {
      const startedAt = slice.clock.time;
      while (!slice.loopShouldYield(busy)) slice.clock.time += 1;
      return slice.clock.time - startedAt;
    };
    return { ...slice, runBusy };
  }

  it('are not used after a single spent slice, which any program can have', async () => {
    const { runBusy } = await afterSpentSlices(1);
    expect(runBusy()).toBe(5);
  });

  it('defer the callers of the busy object and of its parts, and no others', async () => {
    const { runBusy, shouldYield } = await afterSpentSlices(2);
    expect(runBusy()).toBe(3);
    const key = { label: 'key', parent: busy };
    expect([other, busy, other, key].map((object) => shouldYield(object))).toEqual([
      false,
      true,
      false,
      true,
    ]);
  });

  it('do not limit an object that lets microtasks run', async () => {
    const { shouldYield, clock } = await afterSpentSlices(2);
    const startedAt = clock.time;
    while (!shouldYield(busy)) {
      clock.time += 1;
      await Promise.resolve();
    }
    expect(clock.time - startedAt).toBe(5);
  });

  it('resume the busy object after the others, and before an action that waits for deferred callers', async () => {
    const { runBusy, afterYield, afterDeferredCallers, takeTurn } = await afterSpentSlices(2);
    const order: string[] = [];
    runBusy();
    afterYield(busy, 'send', () => order.push('busy 1'));
    afterDeferredCallers(() => order.push('action'));
    afterYield(other, 'send', () => order.push('other'));
    afterYield(busy, 'send', () => order.push('busy 2'));
    await takeTurn();
    expect(order).toEqual(['other', 'busy 1', 'busy 2', 'action']);
  });
});

describe('set aside for a run', () => {
  it('keeps its callers until a turn after the run, ahead of those that come later', async () => {
    const { done, afterYield, spend, suspendSlice, takeTurn } = await load({});
    const order: string[] = [];
    spend();
    afterYield(resource, 'send', () => order.push('before'));
    const putBack = suspendSlice();
    await takeTurn();
    putBack();
    void done(resource, 'send').then(() => order.push('after'));
    await microtasks(3);
    expect(order).toEqual([]);
    await takeTurn();
    expect(order).toEqual(['before', 'after']);
  });

  it('is not spent afterwards if it had deferred nobody', async () => {
    const { shouldYield, suspendSlice } = await load({});
    suspendSlice()();
    expect(shouldYield(resource)).toBe(false);
  });
});

describe('under a scheduler', () => {
  it("tells a caller's operation from a round of a loop", async () => {
    const { shouldYield, loopShouldYield, schedule } = await load({});
    const { holdsBack } = schedule(false);
    shouldYield(resource, 'send');
    loopShouldYield(resource);
    expect(holdsBack.mock.calls).toEqual([
      [resource, 'send', false],
      [resource, undefined, true],
    ]);
  });

  it('asks again about a counted operation only while callers are held back', async () => {
    const { shouldYieldAfterGrant, schedule } = await load({});
    const { holdsBack } = schedule(false);
    expect(shouldYieldAfterGrant(resource)).toBe(false);
    expect(holdsBack).not.toHaveBeenCalled();
    schedule(true);
    expect(shouldYieldAfterGrant(resource)).toBe(true);
  });

  it('leaves it to resume a caller that it holds back', async () => {
    const { resolved, schedule } = await load({});
    const { defer } = schedule(true);
    const result = resolved(resource, 'receive', 'item');
    expect(defer).toHaveBeenCalledOnce();
    defer.mock.calls[0]![2]();
    expect(await result).toBe('item');
  });

  it('puts an action behind the callers that are held back, on a timer that the run waits for', async () => {
    const { afterDeferredCallers, schedule } = await load({});
    const { setTimer } = schedule(true);
    const action = vi.fn();
    afterDeferredCallers(action);
    expect(action).not.toHaveBeenCalled();
    expect(setTimer).toHaveBeenCalledExactlyOnceWith(0, action, false);
  });
});
