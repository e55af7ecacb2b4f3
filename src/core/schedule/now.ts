// One time line that never goes back, whichever clock a test has put in place.
import { fakeClock } from './timers.js';
import { hooks } from '../hooks.js';

/** A fake clock starts at 0, unless it is a `Date` that was given a day to start on. */
const LONGEST_TEST_MS = 1e11;

/** What each clock read when it was last in use. */
const readings = new WeakMap<object, number>();
let clock: object | undefined;
/** A whole number, so that fake time adds up exactly. */
let offset = 0;
let latest = 0;

export function now(): number {
  if (hooks.scheduler !== undefined) return hooks.scheduler.now();
  const current = fakeClock() ?? performance;
  const reading = current.now();
  if (current !== clock || reading + offset < latest) goOnFrom(current, reading);
  return (latest = reading + offset);
}

/** `now` for a figure that decides nothing, so that a scheduler has no reason to vary it. */
export function glance(): number {
  return hooks.scheduler?.time ?? now();
}

/** Time goes on from `latest`, by as much as `next` has moved since it was last read. */
function goOnFrom(next: object, reading: number): void {
  if (clock !== undefined) readings.set(clock, latest - offset);
  const before = readings.get(next) ?? (reading < LONGEST_TEST_MS ? 0 : reading);
  offset = Math.ceil(latest - Math.min(before, reading));
  clock = next;
}
