import type { StopTimer } from '../core/schedule/timers.js';
import { Context } from '../core/run/context.js';
import type { TimeoutError } from '../core/errors.js';
import { ignore } from '../core/failure.js';
import { startDeadline, timedOut } from '../core/wait/waiter.js';

interface Deadline {
  readonly label: string;
  readonly ms: number;
  readonly context: Context;
  readonly explain: ((overrun: TimeoutError) => void) | undefined;
  stop: StopTimer;
  overrun: TimeoutError | undefined;
}

/**
 * Aborts `context` after `ms`, and still waits for `task`, so that its slot is not freed early.
 * A task that overran fails with the `TimeoutError`, however it ends.
 */
export function withDeadline<T>(
  label: string,
  ms: number,
  context: Context,
  task: () => T | PromiseLike<T>,
  explain?: (overrun: TimeoutError) => void,
  start = startDeadline,
): Promise<T> {
  const deadline: Deadline = { label, ms, context, explain, stop: ignore, overrun: undefined };
  deadline.stop = start(ms, expire.bind(deadline));
  let result: Promise<T>;
  try {
    result = Promise.resolve(task());
  } catch (error) {
    result = Promise.reject(error);
  }
  return result.then((endWithResult<T>).bind(deadline), endWithError.bind(deadline));
}

function expire(this: Deadline): void {
  if (Context.abortedWith(this.context) === undefined)
    Context.abort(this.context, (this.overrun = timedOut({ label: this.label }, '', this.ms)));
}

function endWithResult<T>(this: Deadline, result: T): T {
  this.stop();
  if (this.overrun === undefined) return result;
  this.explain?.(this.overrun);
  throw this.overrun;
}

function endWithError(this: Deadline, error: unknown): never {
  throw endWithResult.call(this, error);
}
