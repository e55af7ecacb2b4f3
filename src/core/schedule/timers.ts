// Starts timers in a way that works on the real clock, on a test framework's fake timers, and under `explore`.
import { ignore } from '../failure.js';
import { hooks } from '../hooks.js';
import { nextTurn } from '../platform/event-loop.js';

/** With a longer delay than this, `setTimeout` overflows and fires at once. */
const LONGEST_DELAY = 2 ** 31 - 1;

export type StopTimer = () => void;

interface Clock {
  now(): number;
}

/** The clock that fake timers run on, if any are installed. */
export function fakeClock(): Clock | undefined {
  // vitest, Jest and Sinon put their clock on the fake `setTimeout`.
  const { clock } = setTimeout as { clock?: { performance?: Clock } };
  if (clock !== undefined) return clock.performance ?? performance;
  // The fake timers of node:test move `Date` and not `performance`. A test can also mock `Date` and leave the timers
  // real, so we check that `setTimeout` has been replaced too.
  return 'isMock' in Date && setTimeout.name.startsWith('bound #') ? Date : undefined;
}

export function timersAreFake(): boolean {
  return fakeClock() !== undefined;
}

/**
 * An object that changes whenever fake timers are installed or removed. That is usually `setTimeout` itself. node:test
 * installs the same fake `setTimeout` each time, but a new `Date`, so there we use `Date`.
 */
export function timerSource(): object {
  return fakeClock() === Date ? Date : setTimeout;
}

/**
 * Calls `fire` after `ms`, or never if `ms` is `Infinity`. Returns the function that stops the timer.
 * A background timer keeps no process alive.
 */
export function startTimer(ms: number, fire: () => void, isBackground = false): StopTimer {
  if (ms === Infinity) return ignore;
  if (hooks.scheduler !== undefined) return hooks.scheduler.setTimer(ms, fire, isBackground);
  if (ms > LONGEST_DELAY) return startLongTimer(ms, fire, isBackground);

  // A test may install or remove fake timers before this timer is stopped. Only the `clearTimeout` that belongs with the
  // present `setTimeout` can stop the timer, so we keep that function.
  const clear = clearTimeout;
  const mockDate = fakeClock() === Date && Date;
  let handle: ReturnType<typeof setTimeout> | undefined = setTimeout(() => {
    // We forget the handle for two reasons. If a timer that has fired is cleared, node:test's mock removes a different
    // timer. And the handle keeps alive the `AsyncLocalStorage` store of the code that started the timer.
    handle = undefined;
    fire();
  }, Math.ceil(ms));
  // In a browser, the handle is a number, and has no `unref`.
  if (isBackground) handle.unref?.();
  return () => {
    // node:test's mock also removes a different timer if we clear a timer from before the mock was reset. A reset
    // replaces `Date`, which is how we can tell.
    if (handle !== undefined && (!mockDate || mockDate === Date)) clear(handle);
    handle = undefined;
  };
}

/** Covers a delay that is too long for `setTimeout` with several timers, one after another. */
function startLongTimer(ms: number, fire: () => void, isBackground: boolean): StopTimer {
  const startRest = (): void => {
    stop = startTimer(ms - LONGEST_DELAY, fire, isBackground);
  };
  let stop = startTimer(LONGEST_DELAY, startRest, isBackground);
  return () => stop();
}

/** Calls `fire` at the event loop's next turn. Unlike a timer of 0 ms, this fires even while fake time stands still. */
export function afterTurn(fire: () => void): StopTimer {
  if (hooks.scheduler !== undefined) return hooks.scheduler.afterTurn(fire);
  let isStopped = false;
  nextTurn(() => {
    if (!isStopped) fire();
  });
  return () => {
    isStopped = true;
  };
}
