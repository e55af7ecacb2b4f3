// Invariants:
// - A waiter ends once. Whichever of grant, fail and cancel comes first decides; the others do nothing.
// - Ending is synchronous: the waiter has left its queue, its signal and its timer before the call returns.
// - The side that ends a waiter completes the transfer for it, so a resumed caller has nothing left to race for.
import { startWatch, type Watch } from './abort.js';
import { fresh, later } from './breath.js';
import { startTimer, type StopTimer } from './clock.js';
import { TimeoutError } from './errors.js';
import { ignore } from './failure.js';
import type { Job } from './job.js';
import type { List } from './list.js';
import type { WaitOptions } from './options.js';
import { type Owner, seam } from './seam.js';

type Settle = (value: unknown) => void;

// One executor for all waiters saves a closure per wait.
let capturedResolve: Settle | undefined;
let capturedReject: Settle | undefined;
function capture(resolve: Settle, reject: Settle): void {
  capturedResolve = resolve;
  capturedReject = reject;
}

/** One caller's wait. It has no subclasses, which keeps every access to it monomorphic. */
export class Waiter<P = unknown> {
  previous: Waiter<P> | undefined;
  next: Waiter<P> | undefined;
  queue: List<Waiter<P>> | undefined;
  readonly owner: Owner;
  readonly verb: string;
  /** What the owner needs in order to serve it: an item, a weight. */
  readonly payload: P;
  /** The user function that runs for this caller. Cancelling the wait aborts it. */
  readonly job: Job | undefined;

  #resolve: Settle | undefined;
  #reject: Settle | undefined;
  #synchronous = false;
  #watch: Watch | undefined;
  #stopTimer: StopTimer | undefined;

  constructor(owner: Owner, verb: string, payload: P, job?: Job) {
    this.job = job;
    this.owner = owner;
    this.verb = verb;
    this.payload = payload;
  }

  /** Whether a caller still waits. */
  get pending(): boolean {
    return this.#resolve !== undefined;
  }

  /** Whether its signal has aborted and the cancellation is still on its way. Room must not be spent on it. */
  get doomed(): boolean {
    return this.#watch?.fanOut.signal.aborted === true;
  }

  /** Gives the caller its promise. `options` must have passed `checkMayStart`. */
  wait<T>(options?: WaitOptions): Promise<T> {
    const promise = new Promise(capture);
    this.#resolve = capturedResolve;
    this.#reject = capturedReject;
    capturedResolve = capturedReject = undefined;
    this.#arm(options);
    if (seam.observers !== undefined) for (const observer of seam.observers) observer.parked(this);
    return promise as Promise<T>;
  }

  /** For waits inside the library: calls back in the stack of whoever ends the wait, with no promise. */
  listen(onGrant: Settle, onFail: Settle, options?: WaitOptions): this {
    this.#resolve = onGrant;
    this.#reject = onFail;
    this.#synchronous = true;
    this.#arm(options);
    return this;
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
    this.#end(this.#resolve, value);
  }

  fail(error: unknown): void {
    this.#end(this.#reject, error);
  }

  /** Ends the wait, and tells nobody. */
  discard(): void {
    this.#end(undefined, undefined);
  }

  /** The caller gives up. */
  cancel(reason: unknown): void {
    if (!this.pending) return;
    this.fail(reason);
    this.owner.withdrawn?.(this, reason);
    // Last, because the user's abort listeners run in here.
    this.job?.abort(reason);
  }

  #arm(options: WaitOptions | undefined): void {
    if (options?.signal !== undefined) this.#watch = startWatch(options.signal, this);
    if (options?.timeout !== undefined) this.#armTimer(options.timeout);
  }

  // Apart from #arm, so that a wait with no timeout allocates no closure scope.
  #armTimer(timeout: number): void {
    this.#stopTimer = startTimer(timeout, () => this.cancel(timedOut(this.owner, this.verb, timeout)));
  }

  #end(settle: Settle | undefined, value: unknown): void {
    this.leave();
    this.#watch?.fanOut.remove(this.#watch);
    this.#stopTimer?.();
    this.#resolve = this.#reject = this.#watch = this.#stopTimer = undefined;
    if (settle === undefined) return;
    if (this.#synchronous || fresh()) settle(value);
    else this.#settleLater(settle, value);
    if (seam.observers !== undefined) for (const observer of seam.observers) observer.settled(this);
  }

  #settleLater(settle: Settle, value: unknown): void {
    later(this.owner, this.verb, () => settle(value), this);
  }
}

/** Names a call, as in `send on "jobs"`. A free function is its own owner and has no verb. */
export function callName(owner: Owner, verb: string): string {
  return verb === '' ? owner.label : `${verb} on ${owner.label}`;
}

export function stateOf(owner: Owner): string {
  return owner.describe === undefined ? '' : ` (${owner.describe()})`;
}

export function timedOut(owner: Owner, verb: string, timeout: number): TimeoutError {
  return new TimeoutError(`${callName(owner, verb)} timed out after ${timeout} ms${stateOf(owner)}`);
}

/** Calls `onCancel` when the signal aborts or the timeout passes, until the result is discarded. */
export function guard(
  owner: Owner,
  options: WaitOptions | undefined,
  onCancel: (reason: unknown) => void,
): Waiter {
  return new Waiter(owner, '', undefined).listen(ignore, onCancel, options);
}
