// Promises that are always ready would starve timers and I/O, so every operation counts against a time slice.
// Once the slice is spent, operations still take effect at once, but their callers resume, in order,
// only after the event loop has had a turn.
import { timers } from '#builtins';
import { nextTurn } from '../platform/event-loop.js';
import { fakeClock } from './timers.js';
import { type Owner, seam } from '../hooks.js';
import type { Waiter } from '../wait/waiter.js';

const SLICE_MS = 5;
/** Fake time says nothing about how long the thread was held, so a count ends the slice too. */
const SLICE_OPERATIONS = 50_000;
/** Reading the clock costs more than an operation, so fast operations share one reading. */
const LONGEST_STRIDE = 16;
const FAST_STRIDE_MS = 0.1;

export const RESOLVED: Promise<void> = Promise.resolve();

/** Operations until the next look at the clock. */
let budget = 0;
let stride = 1;
let operations = 0;
let open = false;
let spent = false;
let startedAt = 0;
let checkedAt = 0;
let deferred: (() => void)[] = [];

/**
 * Counts one operation. False means that its caller must resume through `later`.
 * The arguments are for a scheduler. A call that had no need to wait gives its `verb`.
 */
export function fresh(owner: Owner, verb?: string): boolean {
  return --budget > 0 || !mustWait(owner, verb, false);
}

/** `fresh` for a round of a synchronous loop, which resumes nobody. */
export function mayGoOn(owner: Owner): boolean {
  return --budget > 0 || !mustWait(owner, undefined, true);
}

/** `fresh` for an operation that has just been counted, by the wait that it ended. */
export function stillFresh(owner: Owner): boolean {
  return budget > 0 || seam.scheduler?.holding === false || fresh(owner);
}

// Asked in the negative, because V8 then knows that `fresh` gives a boolean.
function mustWait(owner: Owner, verb: string | undefined, isRound: boolean): boolean {
  budget = 0;
  if (spent) return true;
  if (seam.scheduler !== undefined) return seam.scheduler.holdsBack(owner, verb, isRound);
  const time = performance.now();
  if (open) {
    operations += stride;
    spent = operations >= SLICE_OPERATIONS || (time - startedAt >= SLICE_MS && !fakeClock());
    if (spent) return true;
    stride = time - checkedAt < FAST_STRIDE_MS ? Math.min(stride * 2, LONGEST_STRIDE) : 1;
  } else {
    open = true;
    startedAt = time;
    stride = 1;
    operations = 0;
    nextTurn(endSlice);
  }
  checkedAt = time;
  budget = stride;
  return false;
}

function endSlice(): void {
  open = spent = false;
  budget = 0;
  const resumptions = deferred;
  deferred = [];
  for (const resume of resumptions) resume();
}

/** Sets the slice aside for a scheduler's run, with the callers that it has put off. Gives the function that puts it back. */
export function suspendSlice(): () => void {
  const outside = deferred;
  deferred = [];
  spent = false;
  budget = 0;
  return () => {
    if (outside.length === 0) return;
    deferred = outside;
    spent = true;
    // The turn that was to end it may have gone by.
    nextTurn(endSlice);
  };
}

/** Only to be called after `fresh` said no. `resume` must not throw. */
export function later(owner: Owner, verb: string, resume: () => void, waiter?: Waiter): void {
  if (seam.scheduler !== undefined) seam.scheduler.defer(owner, verb, resume, waiter);
  // On workerd the turn that ends this slice may be another request's.
  else deferred.push((spent && timers?.bindToRequest?.(resume, endSlice)) || resume);
}

export function resolvedLater<T>(owner: Owner, verb: string, value: T): Promise<T> {
  return new Promise((resolve) => later(owner, verb, () => resolve(value)));
}

/** The result of a call that had no need to wait. */
export function resolved<T>(owner: Owner, verb: string, value: T): Promise<T> {
  return fresh(owner, verb) ? Promise.resolve(value) : resolvedLater(owner, verb, value);
}

/** `resolved` with no value, which needs no new promise. */
export function done(owner: Owner, verb: string): Promise<void> {
  return fresh(owner, verb) ? RESOLVED : resolvedLater(owner, verb, undefined);
}

export function rejected(owner: Owner, verb: string, error: unknown): Promise<never> {
  return new Promise((_, reject) =>
    fresh(owner, verb) ? reject(error) : later(owner, verb, () => reject(error)),
  );
}

/** Calls `action` outside the current stack. It must not throw. */
export function soon(owner: Owner, verb: string, action: () => void): void {
  void (fresh(owner) ? RESOLVED : resolvedLater(owner, verb, undefined)).then(action);
}

/** Calls `action` once the callers that a spent slice has put off have resumed. */
export function afterBreath(action: () => void): void {
  if (spent) nextTurn(action);
  else if (seam.scheduler?.holding) seam.scheduler.setTimer(0, action, false);
  else action();
}
