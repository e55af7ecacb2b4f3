// One caller's wait. Every primitive keeps its blocked callers as waiters, so signals and timeouts are handled here only.
//
// Invariants:
// - A waiter ends once. The first of `grant`, `fail` and `cancel` decides the outcome, and later calls do nothing.
// - Ending is synchronous. When one of those calls returns, the waiter has left its queue, its signal and its timers.
// - The code that grants a waiter also hands over the item or the permit, at the same moment. So a caller that resumes
//   never has to compete for what it was given, and a caller that is rejected has taken nothing.
import type { List } from '../collections/list.js';
import { ignore } from '../failure.js';
import { hooks } from '../hooks.js';
import type { WaitOptions } from '../options.js';
import type { Job } from '../run/job.js';
import { Deadline } from '../schedule/deadline.js';
import { afterYield, shouldYield } from '../schedule/time-slice.js';
import { startWatch, type SignalWatch } from '../signal/watch.js';
import { isUntraced, rejectTraced } from './async-stack.js';
import { type Phase, type Resource, timedOut } from './resource.js';

type Settle = (value: unknown) => void;

/** Where a waiter waits. That is usually a `WaitQueue`. */
type Queue<P> = Pick<List<Waiter<P>>, 'push' | 'unshift' | 'remove'>;

/** The things that can cancel a waiter. Most waits have none, so they are kept in a separate object. */
interface Triggers {
  /** True for a waiter from `internalWaiter`, which has callbacks in place of a promise. */
  readonly isInternal: boolean;
  readonly signalWatch: SignalWatch | undefined;
  /** The `timeout` of the whole call. */
  readonly deadline: Deadline | undefined;
  /** The call's `waitTimeout` or `runTimeout`, whichever applies at the moment. */
  phaseDeadline: Deadline | undefined;
}

/** `P` is the type of the payload. Do not subclass this: with a single shape, V8 keeps every access to a waiter fast. */
export class Waiter<P = unknown> {
  // The fields are only declared. Real class fields would be set twice, once more by the constructor.
  declare previous: Waiter<P> | undefined;
  declare next: Waiter<P> | undefined;
  declare queue: Queue<P> | undefined;
  declare readonly resource: Resource;
  /** The method that the caller called, such as 'send'. */
  declare readonly operation: string;
  /** What the resource needs to know in order to serve this caller, such as an item or a weight. */
  declare readonly payload: P;
  /** The run of the caller's function, if the caller gave one. Cancelling the wait aborts it. */
  declare readonly job: Job | undefined;
  // Only this file uses the remaining fields.
  declare resolve: Settle | undefined;
  declare reject: Settle | undefined;
  declare triggers: Triggers | undefined;

  constructor(resource: Resource, operation: string, payload: P, job?: Job) {
    this.previous = this.next = this.queue = this.resolve = this.reject = this.triggers = undefined;
    this.resource = resource;
    this.operation = operation;
    this.payload = payload;
    this.job = job;
  }

  /** Whether the caller is still waiting for an outcome. */
  get pending(): boolean {
    return this.resolve !== undefined;
  }

  /** Starts the wait, and returns the caller's promise. `options` must have passed `checkMayStart`. */
  wait<T>(options?: WaitOptions): Promise<T> {
    const promise = this.begin<T>(options);
    if (hooks.observers !== undefined) announce('parked', this);
    return promise;
  }

  /**
   * `wait` for a waiter that has yet to join its queue. The deadlock detector looks at the queue, so it is not told of
   * the wait yet: call `announce('parked', waiter)` once the waiter has joined.
   */
  begin<T>(options?: WaitOptions): Promise<T> {
    const promise = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
    if (options !== undefined) this.triggers = startTriggers(this, options, false);
    return promise as Promise<T>;
  }

  join(queue: Queue<P>): this {
    this.queue = queue;
    queue.push(this);
    return this;
  }

  /** Joins at the front, for a waiter that had reached the front before and must not lose its place. */
  joinFront(queue: Queue<P>): void {
    this.queue = queue;
    queue.unshift(this);
  }

  /** Leaves the queue without ending the wait, so the caller can still cancel. */
  leave(): void {
    this.queue?.remove(this);
    this.queue = undefined;
  }

  /** Says that the call has entered `phase`, and may stay in it for `ms`. This replaces the limit of the phase before. */
  limitPhase(phase: Phase, ms: number | undefined): void {
    this.triggers?.phaseDeadline?.cancel();
    if (ms === undefined || !this.pending) return;
    this.triggers ??= startTriggers(this, undefined, false);
    this.triggers.phaseDeadline = startDeadline(this, ms, phase);
  }

  /** Resolves the caller's promise. */
  grant(value?: unknown): void {
    this.end(this.resolve, value);
  }

  /** Rejects the caller's promise. */
  fail(error: unknown): void {
    this.end(isUntraced(error) ? rejecterThatAddsStack(this) : this.reject, error);
  }

  /** Ends the wait without settling it. It is for an internal waiter that is no longer needed. */
  discard(): void {
    this.end(undefined, undefined);
  }

  /**
   * The caller gives up: this rejects its promise, tells the resource, and aborts the caller's function.
   * A signal's reason is shared by all who use that signal, so we must not add this caller's stack to it.
   */
  cancel(reason: unknown, isSharedReason = true): void {
    if (!this.pending) return;
    if (isSharedReason) this.end(this.reject, reason);
    else this.fail(reason);
    this.resource.withdrawn?.(this, reason);
    // This comes last because it runs the user's abort listeners, which may call the resource again.
    this.job?.abort(reason);
  }

  private end(settle: Settle | undefined, value: unknown): void {
    const triggers = this.triggers;
    this.leave();
    this.resolve = this.reject = this.triggers = undefined;
    if (triggers !== undefined) stopTriggers(triggers);
    if (settle === undefined) return;
    if (triggers?.isInternal || !shouldYield(this.resource)) settle(value);
    else settleAfterYield(this, settle, value);
    if (hooks.observers !== undefined) announce('settled', this);
  }
}

// A wait with no options skips the functions below. They are outside the class so that its methods stay small enough
// for V8 to inline.

function startTriggers(waiter: Waiter, options: WaitOptions | undefined, isInternal: boolean): Triggers {
  return {
    isInternal,
    signalWatch: options?.signal && startWatch(options.signal, waiter),
    deadline: options?.timeout === undefined ? undefined : startDeadline(waiter, options.timeout),
    phaseDeadline: undefined,
  };
}

function stopTriggers({ signalWatch, deadline, phaseDeadline }: Triggers): void {
  signalWatch?.fanOut.remove(signalWatch);
  deadline?.cancel();
  phaseDeadline?.cancel();
}

function startDeadline(waiter: Waiter, ms: number, phase?: Phase): Deadline {
  return new Deadline(ms, () => {
    waiter.cancel(timedOut(waiter.resource, waiter.operation, ms, phase, waiter.job?.hasStarted), false);
  });
}

function rejecterThatAddsStack({ resolve, reject, triggers }: Waiter): Settle | undefined {
  if (resolve === undefined || reject === undefined || triggers?.isInternal) return reject;
  return (error) => rejectTraced(error, resolve, reject);
}

function settleAfterYield(waiter: Waiter, settle: Settle, value: unknown): void {
  afterYield(waiter.resource, waiter.operation, () => settle(value), waiter);
}

/** Tells `millrace/debug` and `millrace/testing`, if they are in use, that a wait has begun or ended. */
export function announce(event: 'parked' | 'settled', waiter: Waiter): void {
  for (const observer of hooks.observers ?? []) observer[event](waiter);
}

/**
 * A waiter for millrace's own use. It has no promise: its callbacks run at once, inside the call that ends the wait.
 * Call `discard` when the wait is no longer needed.
 */
export function internalWaiter<P>(
  resource: Resource,
  operation: string,
  payload: P,
  onGrant: Settle,
  onFail: Settle,
  options?: WaitOptions,
): Waiter<P> {
  const waiter = new Waiter(resource, operation, payload);
  waiter.resolve = onGrant;
  waiter.reject = onFail;
  waiter.triggers = startTriggers(waiter, options, true);
  hooks.scheduler?.adopt(waiter);
  return waiter;
}

/** Calls `onCancel` when the signal in `options` aborts or its timeout passes. Discard the result to stop watching. */
export function watchCancellation(
  resource: Resource,
  options: WaitOptions | undefined,
  onCancel: (reason: unknown) => void,
): Waiter {
  return internalWaiter(resource, '', undefined, ignore, onCancel, options);
}

/**
 * When a signal aborts, its waiters are cancelled one after another. Cancelling the first may free a permit while a
 * second waiter on the same signal is still in the queue. This returns true for that second waiter, which must not be
 * served. So a primitive that serves waiters from `withdrawn` has to check this, and stop at such a waiter. The waiter's
 * own cancellation is about to call `withdrawn` again.
 */
export function isCancelPending(waiter: Waiter | undefined): boolean {
  return signalOf(waiter)?.aborted === true;
}

/** The caller's signal, for as long as the caller is waiting. */
export function signalOf(waiter: Waiter | undefined): AbortSignal | undefined {
  return waiter?.triggers?.signalWatch?.fanOut.signal;
}
