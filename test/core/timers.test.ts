import { mock } from 'node:test';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { Alarm } from '../../src/core/schedule/alarm.js';
import { afterTurn, startTimer, timersAreFake } from '../../src/core/schedule/timers.js';
import { now } from '../../src/core/schedule/now.js';
import { flush, liveTimers } from '../support/async.js';
import { families, tick, withClock } from '../support/clocks.js';
import { failureOf, resultsOf } from '../support/explore.js';

const fakeOnlyTimeouts = () => vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });

afterEach(() => {
  vi.unstubAllGlobals();
  vi.useRealTimers();
});

describe('fake timers', () => {
  it('move the time, though `performance` is left real', () => {
    fakeOnlyTimeouts();
    const start = now();
    vi.advanceTimersByTime(60_000);
    expect(now() - start).toBe(60_000);
  });

  it('are noticed, though their clock has no `performance`', () => {
    vi.stubGlobal(
      'setTimeout',
      Object.assign(() => {}, { clock: {} }),
    );
    const noticed = timersAreFake();
    vi.unstubAllGlobals();
    expect(noticed).toBe(true);
  });

  it('are not assumed when node:test mocks only `Date`', () => {
    onTestFinished(() => mock.timers.reset());
    mock.timers.enable({ apis: ['Date'] });
    expect(timersAreFake()).toBe(false);
  });
});

describe('a timer', () => {
  it('keeps the process alive by default', () => {
    const before = liveTimers();
    onTestFinished(startTimer(60_000, () => {}));
    expect(liveTimers() - before).toBe(1);
  });

  it.each(families)('does not fire once it is stopped, on the clock of %s', (family) =>
    withClock(family, () => {
      const fired: string[] = [];
      const stop = startTimer(10, () => fired.push('stopped'));
      startTimer(10, () => fired.push('kept'));
      stop();
      tick(10);
      expect(fired).toEqual(['kept']);
    }),
  );

  it('can be stopped after `Date` has been replaced', () => {
    fakeOnlyTimeouts();
    const stop = startTimer(10, () => {});
    vi.stubGlobal('Date', class extends Date {});
    stop();
    expect(vi.getTimerCount()).toBe(0);
  });

  it('runs in the background where its handle is a number', () => {
    fakeOnlyTimeouts();
    const set = setTimeout;
    vi.stubGlobal('setTimeout', (callback: () => void, ms: number) => Number(set(callback, ms)));
    const fire = vi.fn();
    startTimer(10, fire, true);
    vi.advanceTimersByTime(10);
    expect(fire).toHaveBeenCalledOnce();
  });
});

it('afterTurn does not call a callback that was cancelled', async () => {
  const fired: string[] = [];
  const stop = afterTurn(() => fired.push('stopped'));
  afterTurn(() => fired.push('kept'));
  stop();
  await flush();
  expect(fired).toEqual(['kept']);
});

describe('an alarm', () => {
  it('keeps the process alive by default, until it is turned off', () => {
    const alarm = new Alarm(() => {});
    const before = liveTimers();
    alarm.set(now() + 60_000);
    const whileSet = liveTimers();
    alarm.set(Infinity);
    expect([whileSet, liveTimers()]).toEqual([before + 1, before]);
  });

  it('keeps its place among the timers when it is set to the same time again', () => {
    vi.useFakeTimers();
    const order: string[] = [];
    const alarm = new Alarm(() => order.push('alarm'));
    const at = now() + 10;
    alarm.set(at);
    setTimeout(() => order.push('timer'), 10);
    alarm.set(at);
    vi.advanceTimersByTime(10);
    expect(order).toEqual(['alarm', 'timer']);
  });

  it('is set again on the next fake clock, though `Date` stays real', () => {
    const ring = vi.fn();
    const alarm = new Alarm(ring);
    fakeOnlyTimeouts();
    const at = now() + 10;
    alarm.set(at);
    vi.useRealTimers();
    fakeOnlyTimeouts();
    alarm.set(at);
    vi.advanceTimersByTime(10);
    expect(ring).toHaveBeenCalledOnce();
  });
});

describe('under explore', () => {
  it('each run starts at the same time', async () => {
    const starts = await resultsOf(
      async () => {
        const start = now();
        await new Promise<void>((resolve) => startTimer(1000, resolve));
        now();
        return Math.floor(start / 1000);
      },
      { runs: 2 },
    );
    expect(starts).toEqual([0, 0]);
  });

  it('a timer that is left running is a leak', async () => {
    const error = await failureOf(() => void startTimer(1000, () => {}), { runs: 1 });
    expect(error.message).toContain('0 waiters and 1 timer left');
  });
});
