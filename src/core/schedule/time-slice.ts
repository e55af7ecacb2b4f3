// Keeps busy code from starving timers, I/O and other millrace objects.
//
// A loop that awaits promises which are always ready never returns to the event loop. So every operation counts against
// a time slice, which opens at the first operation and ends at the event loop's next turn. Once the slice is spent,
// callers are deferred: their promises settle only at that turn. While the program stays busy, each slice is also
// divided into shares (see slice-shares.ts), and the callers of an object that has spent its share are deferred too.
//
// Invariants:
// - An operation takes effect when it is called. Only the resumption of its caller is deferred.
// - Once a caller of an object is deferred, so is every later caller of that object, until the slice ends.
// - Every deferred caller resumes when the slice ends, and the callers of one object resume in order.
import { timers } from '#builtins';
import { hooks } from '../hooks.js';
import { nextTurn } from '../platform/event-loop.js';
import type { Resource } from '../wait/resource.js';
import type { Waiter } from '../wait/waiter.js';
import { SliceShares } from './slice-shares.js';
import { fakeClock } from './timers.js';

const SLICE_MS = 5;
/** Fake time says nothing about how long the thread has been busy, so this many operations also spend the slice. */
const SLICE_OPERATIONS = 50_000;
/**
 * Reading the clock costs more than a fast operation does, so we read it once in every few operations. That number, the
 * stride, doubles up to this limit for as long as a whole stride takes less than `FAST_STRIDE_MS`. The limit is a prime,
 * so that in a loop that uses several objects, the readings do not all fall on the same object.
 */
const LONGEST_STRIDE = 17;
const FAST_STRIDE_MS = 0.1;

export const RESOLVED: Promise<void> = Promise.resolve();

interface DeferredCaller {
  readonly object: Resource;
  readonly resume: () => void;
}

let isOpen = false;
let openedAt = 0;
let operationCount = 0;
/** The fraction of the slice that had been used at the last reading of the clock. */
let sliceUsed = 0;
let isSpent = false;
let shares: SliceShares | undefined;
let deferred: DeferredCaller[] = [];
let didPreviousSliceDefer = false;

let stride = 1;
let lastReadAt = 0;
/** The operations until the next call of `checkSlice`. Most operations do nothing here but count this down. */
let operationsUntilCheck = 0;
/** The calls of `checkSlice` until the next reading of the clock. It is above 1 only while a share is spent. */
let checksUntilReading = 0;

/**
 * Counts one operation against the time slice. If this returns true, the operation's caller must be resumed through
 * `afterYield`. Pass `operation` if the call had no need to wait, so that `explore` can show the call in its timeline.
 */
export function shouldYield(resource: Resource, operation?: string): boolean {
  return --operationsUntilCheck <= 0 && checkSlice(resource, operation, false);
}

/** `shouldYield` for one round of a synchronous loop, which has no caller to resume. */
export function loopShouldYield(resource: Resource): boolean {
  return --operationsUntilCheck <= 0 && checkSlice(resource, undefined, true);
}

/** `shouldYield` for code that has just granted a wait. The grant was counted, so this does not count it again. */
export function shouldYieldAfterGrant(resource: Resource): boolean {
  return operationsUntilCheck <= 0 && hooks.scheduler?.holding !== false && shouldYield(resource);
}

/** Returns whether the operation's caller has to be deferred, and decides when to check again. */
function checkSlice(resource: Resource, operation: string | undefined, isRound: boolean): boolean {
  operationsUntilCheck = 0;
  if (!isSpent) {
    if (hooks.scheduler !== undefined) return hooks.scheduler.holdsBack(resource, operation, isRound);
    if (!isOpen) openSlice();
    else if (--checksUntilReading <= 0) measureSlice();
  }
  const object = objectOf(resource);
  if (stride === LONGEST_STRIDE) shares?.sample(object, sliceUsed);
  else shares?.record(object, sliceUsed);
  if (isSpent || shares?.isSpentBy(object)) {
    // The code that runs next may be much slower than the code for which the stride was chosen.
    stride = checksUntilReading = 1;
    return true;
  }
  // While a share is spent, any operation might be on that share's object, so no operation may skip this check.
  if (!shares?.isAnySpent) {
    operationsUntilCheck = checksUntilReading;
    checksUntilReading = 1;
  }
  return false;
}

/** The object that users know. For one key of a `KeyedLimiter`, that is the limiter. */
function objectOf(resource: Resource): Resource {
  return resource.parent ?? resource;
}

function openSlice(): void {
  isOpen = true;
  openedAt = lastReadAt = performance.now();
  operationCount = sliceUsed = 0;
  stride = checksUntilReading = 1;
  nextTurn(endSlice);
}

/** Reads the clock, works out how much of the slice has been used, and chooses the next stride. */
function measureSlice(): void {
  const time = performance.now();
  const elapsedMs = fakeClock() === undefined ? time - openedAt : 0;
  operationCount += stride;
  sliceUsed = Math.max(elapsedMs / SLICE_MS, operationCount / SLICE_OPERATIONS);
  isSpent = sliceUsed >= 1;
  stride = time - lastReadAt < FAST_STRIDE_MS ? Math.min(stride * 2, LONGEST_STRIDE) : 1;
  checksUntilReading = stride;
  lastReadAt = time;
}

function endSlice(): void {
  const callers = inResumeOrder(deferred);
  // A single pause, such as a garbage collection, can spend the slice of any program. `explore` models that case, in
  // which all callers resume together. It does not model shares, so we use them only for a program that stays busy.
  shares = didPreviousSliceDefer ? sharesFor(callers) : undefined;
  didPreviousSliceDefer = callers.length > 0;
  deferred = [];
  isOpen = isSpent = false;
  operationsUntilCheck = 0;
  for (const { resume } of callers) resume();
}

/**
 * A slice can run out before every object has had its share, because there are many objects or one round of a loop is
 * slow. So the objects that did spend their shares resume last, and the others come first in the next slice.
 */
function inResumeOrder(callers: DeferredCaller[]): DeferredCaller[] {
  if (!shares?.isAnySpent) return callers;
  const goesLast = ({ object }: DeferredCaller): boolean => shares?.isSpentBy(object) === true;
  return [...callers.filter((caller) => !goesLast(caller)), ...callers.filter(goesLast)];
}

function sharesFor(callers: readonly DeferredCaller[]): SliceShares | undefined {
  const objects = new Set(callers.map(({ object }) => object));
  return objects.size > 1 ? new SliceShares(objects.size) : undefined;
}

/** Whether the real slice is deferring the callers of at least one object. */
function isDeferring(): boolean {
  return isSpent || shares?.isAnySpent === true;
}

/**
 * During a run of `explore`, the scheduler takes the place of the time slice. Callers that were deferred before the run
 * must not resume in the middle of it, so this sets them aside. It returns the function that puts them back.
 */
export function suspendSlice(): () => void {
  const setAside = deferred;
  deferred = [];
  isSpent = false;
  shares = undefined;
  operationsUntilCheck = 0;
  return () => {
    if (setAside.length === 0) return;
    deferred = setAside;
    isSpent = true;
    // The turn that was going to end the slice may have passed during the run, so we ask for another turn.
    nextTurn(endSlice);
  };
}

/** Calls `resume` when the slice ends. Use this only after `shouldYield` has returned true. `resume` must not throw. */
export function afterYield(resource: Resource, operation: string, resume: () => void, waiter?: Waiter): void {
  if (hooks.scheduler !== undefined) return hooks.scheduler.defer(resource, operation, resume, waiter);
  // On workerd, all requests share the slice, so the turn that ends it may belong to another request. A caller can use
  // its I/O objects only from its own request, so we bind the caller to that request.
  const bound = isDeferring() ? timers?.bindToRequest?.(resume, endSlice) : undefined;
  deferred.push({ object: objectOf(resource), resume: bound ?? resume });
}

/** `afterYield` as a promise, which resolves with `value`. */
export function resolvedAfterYield<T>(resource: Resource, operation: string, value: T): Promise<T> {
  return new Promise((resolve) => afterYield(resource, operation, () => resolve(value)));
}

/** The promise to return from a call that succeeded without waiting. It counts the call against the time slice. */
export function resolved<T>(resource: Resource, operation: string, value: T): Promise<T> {
  return shouldYield(resource, operation)
    ? resolvedAfterYield(resource, operation, value)
    : Promise.resolve(value);
}

/** `resolved` for a call that has no result. It usually saves making a new promise. */
export function done(resource: Resource, operation: string): Promise<void> {
  return shouldYield(resource, operation) ? resolvedAfterYield(resource, operation, undefined) : RESOLVED;
}

/** `resolved` for a call that failed without waiting. A loop that retries such a call must yield like any other. */
export function rejected(resource: Resource, operation: string, error: unknown): Promise<never> {
  return new Promise((_, reject) => {
    if (shouldYield(resource, operation)) afterYield(resource, operation, () => reject(error));
    else reject(error);
  });
}

/** Calls `action` from a microtask, which waits for the end of the slice if that is spent. `action` must not throw. */
export function soon(resource: Resource, operation: string, action: () => void): void {
  void (shouldYield(resource) ? resolvedAfterYield(resource, operation, undefined) : RESOLVED).then(action);
}

/** Calls `action` once the callers that are deferred now have resumed, or at once if no caller is being deferred. */
export function afterDeferredCallers(action: () => void): void {
  if (isDeferring()) nextTurn(action);
  else if (hooks.scheduler?.holding) hooks.scheduler.setTimer(0, action, false);
  else action();
}
