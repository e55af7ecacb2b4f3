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

/**
 * `runtime` adds members to the runtime's timers module. `undefined` stands for a runtime with no such
 * module.
 */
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
    /** Installs a scheduler that defers either every caller or no caller. */
    schedule: (holding: boolean) => {
      const scheduler = { holding, holdsBack: vi.fn(() => holding), defer: vi.fn(), setTimer: vi.fn() };
      hooks.scheduler = scheduler as never;
      return scheduler;
    },
  };
}

it('stops a loop of slow iterations as soon as the slice is used up', async () => {
  const { loopShouldYield, clock } = await load({});
  expect(range(20).findIndex(() => (clock.time++, loopShouldYield(resource)))).toBe(5);
});

it('ends a slice after 50,000 operations on fake time, however much fake time passes', async () => {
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

it('calls an action at once, or after the deferred callers if the slice is used up', async () => {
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

it('resumes a deferred caller on a runtime with no timers module', async () => {
  const { resolved, spend } = await load(undefined);
  spend();
  expect(await resolved(resource, 'receive', 'item')).toBe('item');
});

it('resumes a caller inside its own request, on a runtime that binds work to requests', async () => {
  const order: string[] = [];
  const bindToRequest = (resume: () => void) => () => (order.push('request'), resume());
  const { afterYield, spend, takeTurn } = await load({ bindToRequest });
  spend();
  afterYield(resource, 'send', () => order.push('caller'));
  await takeTurn();
  expect(order).toEqual(['request', 'caller']);
});

describe('shares of the time slice', () => {
  const [busy, other] = [{ label: 'busy' }, { label: 'other' }];

  /** Uses up `count` slices in a row. Each slice defers one caller of each object. */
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

  it('are not applied after a single used-up slice, which can happen in any program', async () => {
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

describe('a slice that is suspended during an explored run', () => {
  it('resumes its deferred callers after the run, ahead of later callers', async () => {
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

  it('is not used up afterwards if it had deferred no caller', async () => {
    const { shouldYield, suspendSlice } = await load({});
    suspendSlice()();
    expect(shouldYield(resource)).toBe(false);
  });
});

describe('under a scheduler', () => {
  it("distinguishes a caller's operation from an iteration of a loop", async () => {
    const { shouldYield, loopShouldYield, schedule } = await load({});
    const { holdsBack } = schedule(false);
    shouldYield(resource, 'send');
    loopShouldYield(resource);
    expect(holdsBack.mock.calls).toEqual([
      [resource, 'send', false],
      [resource, undefined, true],
    ]);
  });

  it('consults the scheduler about a granted operation only while callers are deferred', async () => {
    const { shouldYieldAfterGrant, schedule } = await load({});
    const { holdsBack } = schedule(false);
    expect(shouldYieldAfterGrant(resource)).toBe(false);
    expect(holdsBack).not.toHaveBeenCalled();
    schedule(true);
    expect(shouldYieldAfterGrant(resource)).toBe(true);
  });

  it('the scheduler resumes the callers that it defers', async () => {
    const { resolved, schedule } = await load({});
    const { defer } = schedule(true);
    const result = resolved(resource, 'receive', 'item');
    expect(defer).toHaveBeenCalledOnce();
    defer.mock.calls[0]![2]();
    expect(await result).toBe('item');
  });

  it('runs an action after the deferred callers, on a timer that the run waits for', async () => {
    const { afterDeferredCallers, schedule } = await load({});
    const { setTimer } = schedule(true);
    const action = vi.fn();
    afterDeferredCallers(action);
    expect(action).not.toHaveBeenCalled();
    expect(setTimer).toHaveBeenCalledExactlyOnceWith(0, action, false);
  });
});
