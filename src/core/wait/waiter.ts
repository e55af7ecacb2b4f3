// Invariants:
// - A waiter ends once. Whichever of grant, fail and cancel comes first decides; the others do nothing.
// - Ending is synchronous: the waiter has left its queue, its signal and its timer before the call returns.
// - The side that ends a waiter completes the transfer for it, so a resumed caller has nothing left to race for.
import { startWatch, type Watch } from '../signal/watch.js';
import { afterDeferredCallers, shouldYield, afterYield } from '../schedule/time-slice.js';
import { startTimer, type StopTimer } from '../schedule/timers.js';
import { TimeoutError } from '../errors.js';
import { ignore } from '../failure.js';
import type { Job } from '../run/job.js';
import type { List } from '../collections/list.js';
import type { WaitOptions } from '../options.js';
import { type Resource, hooks } from '../hooks.js';
import { isUntraced, rejectTraced } from './async-stack.js';

type Settle = (value: unknown) => void;

/** What a plain wait does without. */
interface Terms {
  /** Whether its callbacks run in the stack of whoever ends it. */
  readonly direct: boolean;
  readonly watch: Watch | undefined;
  readonly stop: StopTimer | undefined;
}

/** One caller's wait. It has no subclasses, which keeps every access to it monomorphic. */
export class Waiter<P = unknown> {
  // Declared only: real fields would be set twice, by a function that V8 seldom has room to inline.
  declare previous: Waiter<P> | undefined;
  declare next: Waiter<P> | undefined;
  declare queue: List<Waiter<P>> | undefined;
  declare readonly resource: Resource;
  declare readonly operation: string;
  /** What the owner needs in order to serve it: an item, a weight. */
  declare readonly payload: P;
  /** The user function that runs for this caller. Cancelling the wait aborts it. */
  declare readonly job: Job | undefined;
  // The rest are for this file alone.
  declare resolve: Settle | undefined;
  declare reject: Settle | undefined;
  declare terms: Terms | undefined;

  constructor(resource: Resource, operation: string, payload: P, job?: Job) {
    this.previous = this.next = this.queue = this.resolve = this.reject = this.terms = undefined;
    this.resource = resource;
    this.operation = operation;
    this.payload = payload;
    this.job = job;
  }

  /** Whether a caller still waits. */
  get pending(): boolean {
    return this.resolve !== undefined;
  }

  /** Gives the caller its promise. `options` must have passed `checkMayStart`. */
  wait<T>(options?: WaitOptions): Promise<T> {
    const promise = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
    if (options !== undefined) this.terms = arm(this, options, false);
    if (hooks.observers !== undefined) announce('parked', this);
    return promise as Promise<T>;
  }

  join(queue: List<Waiter<P>>): this {
    this.queue = queue;
    queue.push(this);
    return this;
  }

  /** Leaves the queue, and stays cancellable. */
  leave(): void {
    this.queue?.remove(this);
    this.queue = undefined;
  }

  grant(value?: unknown): void {
    this.end(this.resolve, value);
  }

  fail(error: unknown): void {
    this.end(isUntraced(error) ? tracingReject(this) : this.reject, error);
  }

  /** Ends the wait, and tells nobody. */
  discard(): void {
    this.end(undefined, undefined);
  }

  /** The caller gives up. A `reason` that is its signal's is shared with others, so it is not traced to this one. */
  cancel(reason: unknown, shared = true): void {
    if (!this.pending) return;
    if (shared) this.end(this.reject, reason);
    else this.fail(reason);
    this.resource.withdrawn?.(this, reason);
    // Last, because the user's abort listeners run in here.
    this.job?.abort(reason);
  }

  private end(settle: Settle | undefined, value: unknown): void {
    const terms = this.terms;
    this.leave();
    this.resolve = this.reject = this.terms = undefined;
    terms?.watch?.fanOut.remove(terms.watch);
    terms?.stop?.();
    if (settle === undefined) return;
    if (terms?.direct || !shouldYield(this.resource)) settle(value);
    else settleLater(this, settle, value);
    if (hooks.observers !== undefined) announce('settled', this);
  }
}

// What a plain wait skips is kept out of the methods, so that they stay small enough to be inlined.

function arm(waiter: Waiter, options: WaitOptions | undefined, direct: boolean): Terms {
  return {
    direct,
    watch: options?.signal && startWatch(options.signal, waiter),
    stop: options?.timeout === undefined ? undefined : startTimeout(waiter, options.timeout),
  };
}

// Apart from `arm`, so that a wait with no timeout allocates no closure scope.
function startTimeout(waiter: Waiter, timeout: number): StopTimer {
  const expire = (): void => waiter.cancel(timedOut(waiter.resource, waiter.operation, timeout), false);
  return startDeadline(timeout, expire);
}

/** Gives a wait that is under way a second deadline, which ends with it. */
export function limitRunning(waiter: Waiter, ms: number): void {
  const { resource: owner, operation, terms } = waiter;
  const stopTimer = startDeadline(ms, () =>
    waiter.cancel(timedOut(owner, operation, ms, ' of running'), false),
  );
  const stop = (): void => {
    terms?.stop?.();
    stopTimer();
  };
  waiter.terms = { direct: terms?.direct ?? false, watch: terms?.watch, stop };
}

/** A timer that ends a call. One of 0 ms is to catch a wait, so the delay of a spent time slice does not count. */
export function startDeadline(ms: number, expire: () => void): StopTimer {
  if (ms > 0) return startTimer(ms, expire);
  let stopped = false;
  const stopTimer = startTimer(0, () => afterDeferredCallers(() => stopped || expire()));
  return () => {
    stopped = true;
    stopTimer();
  };
}

function tracingReject({ resolve, reject, terms }: Waiter): Settle | undefined {
  if (resolve === undefined || reject === undefined || terms?.direct) return reject;
  return (error) => rejectTraced(error, resolve, reject);
}

function settleLater(waiter: Waiter, settle: Settle, value: unknown): void {
  afterYield(waiter.resource, waiter.operation, () => settle(value), waiter);
}

export function announce(event: 'parked' | 'settled', waiter: Waiter): void {
  for (const observer of hooks.observers ?? []) observer[event](waiter);
}

/** A wait inside the library. It calls back in the stack of whoever ends it, with no promise. */
export function listener<P>(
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
  waiter.terms = arm(waiter, options, true);
  return waiter;
}

/** Whether its signal has aborted and the cancellation is still on its way. Room must not be spent on it. */
export function isCancelPending(waiter: Waiter | undefined): boolean {
  return signalOf(waiter)?.aborted === true;
}

/** The caller's signal, while the wait lasts. */
export function signalOf(waiter: Waiter | undefined): AbortSignal | undefined {
  return waiter?.terms?.watch?.fanOut.signal;
}

/** Names a call, as in `send on "jobs"`. A free function is its own owner and has no operation. */
export function callName(resource: Resource, operation: string): string {
  return operation === '' ? resource.label : `${operation} on ${resource.label}`;
}

export function stateOf(resource: Resource): string {
  const state = resource.describe?.();
  return state ? ` (${state})` : '';
}

export function timedOut(resource: Resource, operation: string, timeout: number, of = ''): TimeoutError {
  return new TimeoutError(
    `${callName(resource, operation)} timed out after ${timeout} ms${of}${stateOf(resource)}`,
  );
}

/** Calls `onCancel` when the signal aborts or the timeout passes, until the result is discarded. */
export function guard(
  resource: Resource,
  options: WaitOptions | undefined,
  onCancel: (reason: unknown) => void,
): Waiter {
  return listener(resource, '', undefined, ignore, onCancel, options);
}
