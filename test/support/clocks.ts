// Each family of fake timers, with its default settings. Jest's are Sinon's, and compat/ runs them in Jest itself.
import { mock } from 'node:test';
import { install } from '@sinonjs/fake-timers';
import { vi } from 'vitest';

interface Clock {
  tick(ms: number): unknown;
  uninstall(): unknown;
}

const VITEST: Clock = { tick: (ms) => vi.advanceTimersByTime(ms), uninstall: () => vi.useRealTimers() };

const FAMILIES = {
  vitest: () => (vi.useFakeTimers(), VITEST),
  'Jest and Sinon': () => {
    const clock = install();
    // The runner's own messages may be waiting on the fake `nextTick`.
    return { tick: (ms) => clock.tick(ms), uninstall: () => (clock.uninstall(), clock.runMicrotasks()) };
  },
  'node:test': () => {
    mock.timers.enable();
    // A timer that is set during a tick counts from that tick's end, and a very long wait is several timers.
    const tick = (ms: number) => {
      for (const most = 2 ** 31 - 1; ms > 0; ms -= most) mock.timers.tick(Math.min(ms, most));
    };
    return { tick, uninstall: () => mock.timers.reset() };
  },
} satisfies Record<string, () => Clock>;

export const families = Object.keys(FAMILIES) as (keyof typeof FAMILIES)[];

let current: Clock | undefined;

/**
 * Runs `action` on the fake timers of `family`, in place of vitest's. It uninstalls them before returning,
 * because the test runner needs the real `nextTick`.
 */
export async function withClock(family: keyof typeof FAMILIES, action: () => unknown) {
  vi.useRealTimers();
  const clock = (current = FAMILIES[family]());
  try {
    await action();
  } finally {
    clock.uninstall();
    current = undefined;
  }
}

export const tick = (ms: number) => void (current ?? VITEST).tick(ms);
