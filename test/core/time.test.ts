import { RateLimiter } from 'millrace';
import { expect, it, vi } from 'vitest';
import { Alarm } from '../../src/core/alarm.js';
import { now } from '../../src/core/now.js';
import { flush, track } from '../support/async.js';
import { families, tick, withClock } from '../support/clocks.js';

const pairs = families.flatMap((first) => families.map((second) => [first, second] as const));

it.each(pairs)(
  'a limiter recovers when the clock of %s gives way to an earlier one of %s',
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
