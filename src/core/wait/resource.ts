import { TimeoutError } from '../errors.js';
import type { Failure } from '../failure.js';
import type { Waiter } from './waiter.js';

/**
 * Anything that a caller can wait for: a channel, a lock, an actor. The core knows a primitive only through this
 * interface, and uses it to write error messages, to report a cancellation, and to detect deadlocks.
 */
export interface Resource {
  /** How messages refer to the resource: by its quoted name, such as `"jobs"`, or else by its class. */
  readonly label: string;
  /**
   * The object that users know, if this resource is only a part of it, as one key is a part of a `KeyedLimiter`.
   * `explore` keeps the callers of one object in order.
   */
  readonly parent?: Resource | undefined;
  /**
   * For deadlock detection: true if the caller need not await its promise, as with the `result` of an enqueued task.
   * A wait for such a resource is not taken to block the job that made the call. The call's own job holds the primitive
   * itself, and not this resource.
   */
  readonly isDetached?: boolean;
  /** Describes the current state for a message, as in `8/8 full, 3 senders waiting`. */
  describe?(): string;
  /** A failure that may be why callers are kept waiting. It becomes the `cause` of a waiting caller's `TimeoutError`. */
  timeoutCause?(): Failure | undefined;
  /**
   * Called when a caller has given up, by its signal or a timeout. Its waiter has already left the queue, so the
   * waiters that were behind it may now be servable.
   */
  withdrawn?(waiter: Waiter, reason: unknown): void;
  /**
   * For deadlock detection: how much of this resource stuck jobs can hold without blocking `waiter`.
   * For a mutex that is 0. A resource that leaves this method out is never reported as part of a deadlock.
   */
  spareCapacity?(waiter: Waiter): number;
  /** For deadlock detection: the resources whose jobs can hold `waiter` up, if those are not this resource's own jobs. */
  parts?(waiter: Waiter): Iterable<Resource>;
}

/** Names a call for a message, as in `send on "jobs"`. A free function such as `sleep` passes '' as its operation. */
export function callName(resource: Resource, operation: string): string {
  return operation === '' ? resource.label : `${operation} on ${resource.label}`;
}

/** The resource's state in brackets, ready to be added to a message. It is empty if the resource describes none. */
export function stateOf(resource: Resource): string {
  const state = resource.describe?.();
  return state ? ` (${state})` : '';
}

/** The two parts of a call that runs a function. Each part can have a timeout of its own. */
export type Phase = 'waiting' | 'running';

/**
 * The error for a call that ran out of time. Leave `phase` out if the limit was for the whole call. `hasStarted` says
 * that the caller's function was already running, so the resource was not what held the call up.
 */
export function timedOut(
  resource: Resource,
  operation: string,
  ms: number,
  phase?: Phase,
  hasStarted = false,
): TimeoutError {
  const limit = phase === undefined ? `${ms} ms` : `${ms} ms of ${phase}`;
  const message = `${callName(resource, operation)} timed out after ${limit}${stateOf(resource)}`;
  const cause = hasStarted ? undefined : resource.timeoutCause?.();
  return new TimeoutError(message, cause && { cause: cause.error });
}
