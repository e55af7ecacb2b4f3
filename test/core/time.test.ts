import { linkSignals, RateLimiter } from 'millrace';
import { expect, it, vi } from 'vitest';
import { Alarm } from '../../src/core/schedule/alarm.js';
import { now } from '../../src/core/schedule/now.js';
import { flush, track } from '../support/async.js';
import { families, tick, withClock } from '../support/clocks.js';

const pairs = families.flatMap((first) => families.map((second) => [first, second] as const));

it.each(pairs)(
  'a limiter recovers when the clock of %s is replaced by a clock of %s that shows an earlier time',
  async (first, second) => {
    const limiter = new RateLimiter({ limit: 1, interval: 1000 });
    await withClock(first, () => {
      tick(3_600_000);
      limiter.tryAcquire();
    });
    await withClock(second, async () => {
      const next = track(limiter.acquire());
      tick(900);
      await flush();
      expect(next.status).toBe('pending');
      tick(101);
      await flush();
      expect(next.status).toBe('resolved');
    });
  },
);

it.each(families)('time never goes back, into or out of the clock of %s', async (family) => {
  const times = [now()];
  await withClock(family, () => times.push(now(), (tick(5000), now())));
  times.push(now());
  expect([times, times[2]! - times[1]!]).toEqual([[...times].sort((a, b) => a - b), 5000]);
});

it('an alarm rings once, at the time that was set last', () =>
  withClock('vitest', () => {
    const ring = vi.fn();
    const alarm = new Alarm(ring);
    for (const ms of [10, Infinity, 30]) alarm.set(now() + ms);
    tick(29);
    expect(ring).not.toHaveBeenCalled();
    tick(1);
    expect([ring.mock.calls.length, vi.getTimerCount()]).toEqual([1, 0]);
  }));

it.each(families)(
  'stopping a timer of an earlier clock of %s does not stop the timers of the current clock',
  async (family) => {
    let stale!: Disposable;
    await withClock(family, () => (stale = linkSignals([], { timeout: 50 })));
    await withClock(family, () => {
      const fired = vi.fn();
      setTimeout(fired, 10);
      stale[Symbol.dispose]();
      tick(10);
      expect(fired).toHaveBeenCalledOnce();
    });
  },
);

it.each(families)('an alarm is set again when one clock of %s is replaced by the next', async (family) => {
  const ring = vi.fn();
  const alarm = new Alarm(ring);
  let at!: number;
  await withClock(family, () => alarm.set((at = now() + 50)));
  await withClock(family, () => (alarm.set(at), tick(50)));
  expect(ring).toHaveBeenCalledOnce();
});
