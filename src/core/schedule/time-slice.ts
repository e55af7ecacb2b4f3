// Promises that are always ready would starve timers and I/O, so every operation counts against a time slice.
// Once the slice is spent, operations still take effect at once, but their callers resume, in order,
// only after the event loop has had a turn.
import { timers } from '#builtins';
import { nextTurn } from '../platform/event-loop.js';
import { fakeClock } from './timers.js';
import { hooks } from '../hooks.js';
import type { Resource } from '../wait/resource.js';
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
 * Counts one operation against the time slice. If it returns true, the slice is spent, and the operation's caller must
 * be resumed through `afterYield`. The arguments are for `explore`. Pass `operation` if the call had no need to wait.
 */
export function shouldYield(resource: Resource, operation?: string): boolean {
  return --budget <= 0 && mustWait(resource, operation, false);
}

/** `shouldYield` for one round of a synchronous loop, which has no caller to resume. */
export function loopShouldYield(resource: Resource): boolean {
  return --budget <= 0 && mustWait(resource, undefined, true);
}

/** `shouldYield` for code that has just granted a wait. The grant was counted, so this does not count it again. */
export function shouldYieldAfterGrant(resource: Resource): boolean {
  return budget <= 0 && hooks.scheduler?.holding !== false && shouldYield(resource);
}

function mustWait(resource: Resource, operation: string | undefined, isRound: boolean): boolean {
  budget = 0;
  if (spent) return true;
  if (hooks.scheduler !== undefined) return hooks.scheduler.holdsBack(resource, operation, isRound);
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
export function afterYield(resource: Resource, operation: string, resume: () => void, waiter?: Waiter): void {
  if (hooks.scheduler !== undefined) hooks.scheduler.defer(resource, operation, resume, waiter);
  // On workerd the turn that ends this slice may be another request's.
  else deferred.push((spent && timers?.bindToRequest?.(resume, endSlice)) || resume);
}

export function resolvedAfterYield<T>(resource: Resource, operation: string, value: T): Promise<T> {
  return new Promise((resolve) => afterYield(resource, operation, () => resolve(value)));
}

/** The result of a call that had no need to wait. */
export function resolved<T>(resource: Resource, operation: string, value: T): Promise<T> {
  return shouldYield(resource, operation)
    ? resolvedAfterYield(resource, operation, value)
    : Promise.resolve(value);
}

/** `resolved` with no value, which needs no new promise. */
export function done(resource: Resource, operation: string): Promise<void> {
  return shouldYield(resource, operation) ? resolvedAfterYield(resource, operation, undefined) : RESOLVED;
}

export function rejected(resource: Resource, operation: string, error: unknown): Promise<never> {
  return new Promise((_, reject) =>
    shouldYield(resource, operation) ? afterYield(resource, operation, () => reject(error)) : reject(error),
  );
}

/** Calls `action` outside the current stack. It must not throw. */
export function soon(resource: Resource, operation: string, action: () => void): void {
  void (shouldYield(resource) ? resolvedAfterYield(resource, operation, undefined) : RESOLVED).then(action);
}

/** Calls `action` once the callers that a spent slice has put off have resumed. */
export function afterDeferredCallers(action: () => void): void {
  if (spent) nextTurn(action);
  else if (hooks.scheduler?.holding) hooks.scheduler.setTimer(0, action, false);
  else action();
}
