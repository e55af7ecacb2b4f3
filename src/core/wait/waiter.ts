// Invariants:
// - A waiter ends once. Whichever of grant, fail and cancel comes first decides; the others do nothing.
// - Ending is synchronous: the waiter has left its queue, its signal and its timer before the call returns.
// - The side that ends a waiter completes the transfer for it, so a resumed caller has nothing left to race for.
import { startWatch, type Watch } from '../signal/watch.js';
import { afterBreath, fresh, later } from '../schedule/time-slice.js';
import { startTimer, type StopTimer } from '../schedule/timers.js';
import { TimeoutError } from '../errors.js';
import { ignore } from '../failure.js';
import type { Job } from '../run/job.js';
import type { List } from '../collections/list.js';
import type { WaitOptions } from '../options.js';
import { type Owner, seam } from '../hooks.js';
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
  declare readonly owner: Owner;
  declare readonly verb: string;
  /** What the owner needs in order to serve it: an item, a weight. */
  declare readonly payload: P;
  /** The user function that runs for this caller. Cancelling the wait aborts it. */
  declare readonly job: Job | undefined;
  // The rest are for this file alone.
  declare resolve: Settle | undefined;
  declare reject: Settle | undefined;
  declare terms: Terms | undefined;

  constructor(owner: Owner, verb: string, payload: P, job?: Job) {
    this.previous = this.next = this.queue = this.resolve = this.reject = this.terms = undefined;
    this.owner = owner;
    this.verb = verb;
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
    if (seam.observers !== undefined) announce('parked', this);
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
    this.owner.withdrawn?.(this, reason);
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
    if (terms?.direct || fresh(this.owner)) settle(value);
    else settleLater(this, settle, value);
    if (seam.observers !== undefined) announce('settled', this);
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
  const expire = (): void => waiter.cancel(timedOut(waiter.owner, waiter.verb, timeout), false);
  return startDeadline(timeout, expire);
}

/** Gives a wait that is under way a second deadline, which ends with it. */
export function limitRunning(waiter: Waiter, ms: number): void {
  const { owner, verb, terms } = waiter;
  const stopTimer = startDeadline(ms, () => waiter.cancel(timedOut(owner, verb, ms, ' of running'), false));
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
  const stopTimer = startTimer(0, () => afterBreath(() => stopped || expire()));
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
  later(waiter.owner, waiter.verb, () => settle(value), waiter);
}

export function announce(event: 'parked' | 'settled', waiter: Waiter): void {
  for (const observer of seam.observers ?? []) observer[event](waiter);
}

/** A wait inside the library. It calls back in the stack of whoever ends it, with no promise. */
export function listener<P>(
  owner: Owner,
  verb: string,
  payload: P,
  onGrant: Settle,
  onFail: Settle,
  options?: WaitOptions,
): Waiter<P> {
  const waiter = new Waiter(owner, verb, payload);
  waiter.resolve = onGrant;
  waiter.reject = onFail;
  waiter.terms = arm(waiter, options, true);
  return waiter;
}

/** Whether its signal has aborted and the cancellation is still on its way. Room must not be spent on it. */
export function isDoomed(waiter: Waiter | undefined): boolean {
  return signalOf(waiter)?.aborted === true;
}

/** The caller's signal, while the wait lasts. */
export function signalOf(waiter: Waiter | undefined): AbortSignal | undefined {
  return waiter?.terms?.watch?.fanOut.signal;
}

/** Names a call, as in `send on "jobs"`. A free function is its own owner and has no verb. */
export function callName(owner: Owner, verb: string): string {
  return verb === '' ? owner.label : `${verb} on ${owner.label}`;
}

export function stateOf(owner: Owner): string {
  const state = owner.describe?.();
  return state ? ` (${state})` : '';
}

export function timedOut(owner: Owner, verb: string, timeout: number, of = ''): TimeoutError {
  return new TimeoutError(`${callName(owner, verb)} timed out after ${timeout} ms${of}${stateOf(owner)}`);
}

/** Calls `onCancel` when the signal aborts or the timeout passes, until the result is discarded. */
export function guard(
  owner: Owner,
  options: WaitOptions | undefined,
  onCancel: (reason: unknown) => void,
): Waiter {
  return listener(owner, '', undefined, ignore, onCancel, options);
}
