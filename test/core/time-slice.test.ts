// The time slice by itself, with a clock and an event loop that the test moves.
import { afterEach, describe, expect, it, vi } from 'vitest';
import { gate, microtasks, range } from '../support/async.js';

const owner = { label: 'owner' };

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
  vi.doMock('#builtins', () => ({ hooks: undefined, events: undefined, timers }));
  const breath = await import('../../src/core/schedule/time-slice.js');
  const { seam } = await import('../../src/core/hooks.js');
  const clock = { time: 0, now: () => clock.time };
  vi.stubGlobal('performance', clock);
  return {
    ...breath,
    clock,
    spend: () => {
      breath.fresh(owner);
      clock.time += 10;
      expect(breath.fresh(owner)).toBe(false);
    },
    takeTurn: async () => {
      turn.open();
      turn = gate();
      await microtasks(3);
    },
    /** Puts a scheduler in place, which holds every caller back or none. */
    schedule: (holding: boolean) => {
      const scheduler = { holding, holdsBack: vi.fn(() => holding), defer: vi.fn(), setTimer: vi.fn() };
      seam.scheduler = scheduler as never;
      return scheduler;
    },
  };
}

it('stops a loop of slow rounds as soon as the slice is spent', async () => {
  const { mayGoOn, clock } = await load({});
  expect(range(20).findIndex(() => (clock.time++, !mayGoOn(owner)))).toBe(5);
});

it('ends after 50,000 operations on fake time, however much of that passes', async () => {
  const { fresh, clock } = await load({});
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  expect(range(60_000).findIndex(() => (clock.time++, !fresh(owner)))).toBe(50_000);
});

it('does not count an operation twice', async () => {
  const { fresh, stillFresh, clock } = await load({});
  fresh(owner);
  clock.time += 10;
  expect([stillFresh(owner), fresh(owner), stillFresh(owner)]).toEqual([true, false, false]);
});

it('calls an action at once, or after the callers that it has put off if it is spent', async () => {
  const { afterBreath, later, spend, takeTurn } = await load({});
  const order: string[] = [];
  afterBreath(() => order.push('at once'));
  spend();
  afterBreath(() => order.push('action'));
  later(owner, 'send', () => order.push('caller'));
  expect(order).toEqual(['at once']);
  await takeTurn();
  expect(order).toEqual(['at once', 'caller', 'action']);
});

it('resumes a caller that it has put off on a runtime with no timers module', async () => {
  const { resolved, spend } = await load(undefined);
  spend();
  expect(await resolved(owner, 'receive', 'item')).toBe('item');
});

it('resumes a caller as its own request, on a runtime that has requests', async () => {
  const order: string[] = [];
  const bindToRequest = (resume: () => void) => () => (order.push('request'), resume());
  const { later, spend, takeTurn } = await load({ bindToRequest });
  spend();
  later(owner, 'send', () => order.push('caller'));
  await takeTurn();
  expect(order).toEqual(['request', 'caller']);
});

describe('set aside for a run', () => {
  it('keeps its callers until a turn after the run, ahead of those that come later', async () => {
    const { done, later, spend, suspendSlice, takeTurn } = await load({});
    const order: string[] = [];
    spend();
    later(owner, 'send', () => order.push('before'));
    const putBack = suspendSlice();
    await takeTurn();
    putBack();
    void done(owner, 'send').then(() => order.push('after'));
    await microtasks(3);
    expect(order).toEqual([]);
    await takeTurn();
    expect(order).toEqual(['before', 'after']);
  });

  it('is not spent afterwards if it had put nobody off', async () => {
    const { fresh, suspendSlice } = await load({});
    suspendSlice()();
    expect(fresh(owner)).toBe(true);
  });
});

describe('under a scheduler', () => {
  it("tells a caller's operation from a round of a loop", async () => {
    const { fresh, mayGoOn, schedule } = await load({});
    const { holdsBack } = schedule(false);
    fresh(owner, 'send');
    mayGoOn(owner);
    expect(holdsBack.mock.calls).toEqual([
      [owner, 'send', false],
      [owner, undefined, true],
    ]);
  });

  it('asks again about a counted operation only while callers are held back', async () => {
    const { stillFresh, schedule } = await load({});
    const { holdsBack } = schedule(false);
    expect(stillFresh(owner)).toBe(true);
    expect(holdsBack).not.toHaveBeenCalled();
    schedule(true);
    expect(stillFresh(owner)).toBe(false);
  });

  it('leaves it to resume a caller that it holds back', async () => {
    const { resolved, schedule } = await load({});
    const { defer } = schedule(true);
    const result = resolved(owner, 'receive', 'item');
    expect(defer).toHaveBeenCalledOnce();
    defer.mock.calls[0]![2]();
    expect(await result).toBe('item');
  });

  it('puts an action behind the callers that are held back, on a timer that the run waits for', async () => {
    const { afterBreath, schedule } = await load({});
    const { setTimer } = schedule(true);
    const action = vi.fn();
    afterBreath(action);
    expect(action).not.toHaveBeenCalled();
    expect(setTimer).toHaveBeenCalledExactlyOnceWith(0, action, false);
  });
});
