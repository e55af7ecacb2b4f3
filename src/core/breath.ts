// Promises that are always ready would starve timers and I/O, so every operation counts against a time slice.
// Once the slice is spent, operations still take effect at once, but their callers resume, in order,
// only after the event loop has had a turn.
import { nextTurn } from '#host';
import { now, timersAreFake } from './clock.js';
import { type Owner, seam } from './seam.js';
import type { Waiter } from './waiter.js';

const SLICE_MS = 5;
/** Fake time says nothing about how long the thread was held, so a count ends the slice too. */
const SLICE_OPERATIONS = 50_000;
/** Reading the clock costs more than an operation, so fast operations share one reading. */
const LONGEST_STRIDE = 32;
const FAST_STRIDE_MS = 0.1;

export const RESOLVED: Promise<void> = Promise.resolve();

// One object and not module variables, which V8 would check for initialisation on every use.
const slice = {
  budget: 0,
  stride: 1,
  operations: 0,
  open: false,
  spent: false,
  overtaken: false,
  startedAt: 0,
  checkedAt: 0,
  readings: 0,
  readingsToSkip: 0,
  reading: 0,
};
let deferred: (() => void)[] = [];

/** Counts one operation. False means that its caller must resume through `later`. */
export function fresh(): boolean {
  return --slice.budget > 0 || checkSlice();
}

/** `fresh` for a step of a synchronous loop, which resumes nobody and so has no order to explore. */
export function mayContinue(): boolean {
  return fresh() || seam.scheduler?.spin() === true;
}

function checkSlice(): boolean {
  slice.budget = 0;
  if (slice.spent || slice.overtaken || seam.scheduler !== undefined) return false;
  const time = performance.now();
  if (slice.open) {
    slice.operations += slice.stride;
    slice.spent =
      slice.operations >= SLICE_OPERATIONS || (time - slice.startedAt >= SLICE_MS && !timersAreFake());
    if (slice.spent) return false;
    slice.stride = time - slice.checkedAt < FAST_STRIDE_MS ? Math.min(slice.stride * 2, LONGEST_STRIDE) : 1;
  } else {
    slice.open = true;
    slice.startedAt = time;
    slice.stride = 1;
    slice.operations = 0;
    nextTurn(endSlice);
  }
  slice.checkedAt = time;
  slice.budget = slice.stride;
  return true;
}

function endSlice(): void {
  slice.open = slice.spent = false;
  slice.budget = slice.readings = slice.readingsToSkip = 0;
  resumeDeferred();
}

function resumeDeferred(): void {
  const resumptions = deferred;
  deferred = [];
  for (const resume of resumptions) resume();
}

/**
 * Lets the current caller, which `fresh` has just passed, resume ahead of the one that it is about to serve.
 * That one and all after it resume a microtask late, still in order.
 */
export function overtake(): void {
  const { budget } = slice;
  slice.overtaken = true;
  slice.budget = 0;
  void RESOLVED.then(() => {
    slice.overtaken = false;
    slice.budget = budget;
    resumeDeferred();
  });
}

/** Makes the very next operation notice a scheduler that was just installed. */
export function forfeitBudget(): void {
  slice.budget = 0;
}

/** Only to be called after `fresh` or `mayContinue` said no. `resume` must not throw. */
export function later(owner: Owner, verb: string, resume: () => void, waiter?: Waiter): void {
  if (seam.scheduler === undefined) deferred.push(resume);
  else seam.scheduler.defer(owner, verb, resume, waiter);
}

export function resolvedLater<T>(owner: Owner, verb: string, value: T): Promise<T> {
  return new Promise((resolve) => later(owner, verb, () => resolve(value)));
}

/** The result of a call that had no need to wait. */
export function resolved<T>(owner: Owner, verb: string, value: T): Promise<T> {
  return fresh() ? Promise.resolve(value) : resolvedLater(owner, verb, value);
}

/** `resolved` with no value, which needs no new promise. */
export function done(owner: Owner, verb: string): Promise<void> {
  return fresh() ? RESOLVED : resolvedLater(owner, verb, undefined);
}

export function rejected(owner: Owner, verb: string, error: unknown): Promise<never> {
  return fresh() ? Promise.reject(error) : rejectedLater(owner, verb, error);
}

function rejectedLater(owner: Owner, verb: string, error: unknown): Promise<never> {
  return new Promise((_, reject) => later(owner, verb, () => reject(error)));
}

/** Calls `action` outside the current stack. It must not throw. */
export function soon(owner: Owner, verb: string, action: () => void): void {
  void done(owner, verb).then(action);
}

const EXACT_READINGS = 256;
/** Prime, so that it does not keep step with a loop. */
const READING_STRIDE = 127;

/** The time for statistics: exact while readings are few, and sampled when one turn makes many. */
export function roughNow(): number {
  return --slice.readingsToSkip > 0 ? slice.reading : takeReading();
}

function takeReading(): number {
  const sampled = ++slice.readings > EXACT_READINGS && !timersAreFake() && seam.scheduler === undefined;
  slice.readingsToSkip = sampled ? READING_STRIDE : 0;
  return (slice.reading = now());
}
