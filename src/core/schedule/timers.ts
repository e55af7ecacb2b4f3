import { nextTurn } from '../platform/event-loop.js';
import { ignore } from '../failure.js';
import { hooks } from '../hooks.js';

/** Above this, `setTimeout` overflows and fires at once. */
const LONGEST_DELAY = 2 ** 31 - 1;

export type StopTimer = () => void;

interface Clock {
  now(): number;
}

/** The clock that fake timers run on, if any are installed. */
export function fakeClock(): Clock | undefined {
  // vitest, Jest and Sinon mark `setTimeout` with theirs.
  const { clock } = setTimeout as { clock?: { performance?: Clock } };
  if (clock !== undefined) return clock.performance ?? performance;
  // node:test's move only `Date`, which it can also mock alone.
  return 'isMock' in Date && setTimeout.name.startsWith('bound #') ? Date : undefined;
}

export function timersAreFake(): boolean {
  return fakeClock() !== undefined;
}

/** Differs for each installation of fake timers. node:test's `setTimeout` is the same each time, and its `Date` is not. */
export function timerSource(): object {
  return fakeClock() === Date ? Date : setTimeout;
}

/**
 * Calls `fire` after `ms`, or never for `Infinity`.
 * A `background` timer keeps no process alive.
 */
export function startTimer(ms: number, fire: () => void, background = false): StopTimer {
  if (ms === Infinity) return ignore;
  if (hooks.scheduler !== undefined) return hooks.scheduler.setTimer(ms, fire, background);
  if (ms > LONGEST_DELAY) return startLongTimer(ms, fire, background);

  // Kept from now, in case timers are faked or restored before this one ends.
  const clear = clearTimeout;
  const mockDate = fakeClock() === Date && Date;
  let handle: ReturnType<typeof setTimeout> | undefined = setTimeout(() => {
    // Clearing a timer that has fired makes node:test's mock lose another. The handle also keeps its maker's store.
    handle = undefined;
    fire();
  }, Math.ceil(ms));
  // A browser's handle is a number.
  if (background) handle.unref?.();
  return () => {
    // node:test's mock also loses another if this one is from before a reset, which replaces `Date`.
    if (handle !== undefined && (!mockDate || mockDate === Date)) clear(handle);
    handle = undefined;
  };
}

function startLongTimer(ms: number, fire: () => void, background: boolean): StopTimer {
  let stop = startTimer(
    LONGEST_DELAY,
    () => (stop = startTimer(ms - LONGEST_DELAY, fire, background)),
    background,
  );
  return () => stop();
}

/** Calls `fire` once everything that is ready has run. It needs no time to pass, real or fake. */
export function afterTurn(fire: () => void): StopTimer {
  if (hooks.scheduler !== undefined) return hooks.scheduler.afterTurn(fire);
  let stopped = false;
  nextTurn(() => stopped || fire());
  return () => void (stopped = true);
}
