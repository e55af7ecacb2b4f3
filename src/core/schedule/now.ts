// The time, in milliseconds, for everything in millrace that measures a duration.
//
// A test may install or remove fake timers while an object is alive, and each clock has its own idea of the time. If we
// passed their readings on, time could jump back, or forward by years. So we join the clocks into one time line.
//
// Invariant: outside `explore`, which has a virtual clock of its own, `now` never goes back.
import { hooks } from '../hooks.js';
import { fakeClock } from './timers.js';

/**
 * Most clocks start at 0, so their first reading is time that has passed. A fake `Date` may instead start on a calendar
 * day. No test runs for three years, so we take a first reading above this to be such a starting point.
 */
const LONGEST_TEST_MS = 1e11;

/** What each earlier clock read when it was last in use. */
const lastReadings = new WeakMap<object, number>();
let clockInUse: object | undefined;
/** What we add to a reading of the clock in use. It is a whole number, so that fake time adds up exactly. */
let offset = 0;
/** The last time that `now` returned. */
let latest = 0;

export function now(): number {
  if (hooks.scheduler !== undefined) return hooks.scheduler.now();
  const clock = fakeClock() ?? performance;
  const reading = clock.now();
  if (clock !== clockInUse || reading + offset < latest) switchTo(clock, reading);
  latest = reading + offset;
  return latest;
}

/**
 * `now` for a figure that is only reported, such as a statistic. When a program reads the clock, `explore` tries extra
 * schedules in which time has passed. A figure that decides nothing does not need those schedules.
 */
export function glance(): number {
  return hooks.scheduler?.time ?? now();
}

/**
 * Called when the clock has been replaced or set back. It chooses the offset so that time goes on from `latest`, plus
 * however far `clock` has moved forward since we last read it.
 */
function switchTo(clock: object, reading: number): void {
  if (clockInUse !== undefined) lastReadings.set(clockInUse, latest - offset);
  const lastReading = lastReadings.get(clock) ?? (reading < LONGEST_TEST_MS ? 0 : reading);
  offset = Math.ceil(latest - Math.min(lastReading, reading));
  clockInUse = clock;
}
