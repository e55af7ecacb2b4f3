// The time limit behind `attemptTimeout` and a stage's `timeout`. It aborts a task, but never abandons the task.
import type { TimeoutError } from '../core/errors.js';
import { type Failure, withCause } from '../core/failure.js';
import { Context } from '../core/run/context.js';
import { Deadline } from '../core/schedule/deadline.js';
import { toPromise } from '../core/thenable.js';
import { timedOut } from '../core/wait/resource.js';

/** Starts the timer of `withDeadline`. A pipeline's stage supplies its own, so that it can suspend the timer. */
export type StartDeadline = (ms: number, expire: () => void) => Pick<Deadline, 'cancel'>;

const startPlainDeadline: StartDeadline = (ms, expire) => new Deadline(ms, expire);

export interface DeadlineOptions<T> {
  /** What the message of the `TimeoutError` calls the task, such as `attempt 2`. */
  readonly label: string;
  readonly ms: number;
  /** The context to abort when the time is up. */
  readonly context: Context;
  readonly startDeadline?: StartDeadline | undefined;
  /** Supplies the `cause` of the `TimeoutError`. It is called once the task has settled. */
  readonly getCause?: (() => Failure | undefined) | undefined;
  /** Receives a result that came too late, and that the `TimeoutError` replaces. */
  readonly onLateResult?: ((result: T) => void) | undefined;
}

/**
 * Runs `task`, and aborts `context` if it takes longer than `ms`. Unlike `withTimeout`, this still waits for the task to
 * return, so that the task keeps its place under any limit. A task that took too long fails with the `TimeoutError`,
 * however it ends.
 */
export function withDeadline<T>(
  task: () => T | PromiseLike<T>,
  { label, ms, context, startDeadline = startPlainDeadline, getCause, onLateResult }: DeadlineOptions<T>,
): Promise<T> {
  let timeout: TimeoutError | undefined;
  const deadline = startDeadline(ms, () => {
    // A task that was aborted earlier keeps that reason, however long it then takes to return.
    if (Context.abortedWith(context) !== undefined) return;
    timeout = timedOut({ label }, '', ms);
    Context.abort(context, timeout);
  });
  const end = (): void => {
    deadline.cancel();
    if (timeout === undefined) return;
    const cause = getCause?.();
    throw cause === undefined ? timeout : withCause(timeout, cause.error);
  };

  let result: Promise<T>;
  try {
    result = toPromise(task());
  } catch (error) {
    result = Promise.reject(error);
  }
  return result.then(
    (value) => {
      if (timeout !== undefined) onLateResult?.(value);
      end();
      return value;
    },
    (error: unknown) => {
      end();
      throw error;
    },
  );
}
