import type { TimeoutError } from '../core/errors.js';
import { Context } from '../core/run/context.js';
import { Deadline } from '../core/schedule/deadline.js';
import { toPromise } from '../core/thenable.js';
import { timedOut } from '../core/wait/resource.js';

/** Starts the timer of `withDeadline`. A pipeline's stage supplies its own, so that it can suspend the timer. */
export type StartDeadline = (ms: number, expire: () => void) => Pick<Deadline, 'cancel'>;

const startPlainDeadline: StartDeadline = (ms, expire) => new Deadline(ms, expire);

/**
 * Runs `task`, and aborts `context` if it takes longer than `ms`. Unlike `withTimeout`, this still waits for the task to
 * return, so that the task keeps its place under any limit. A task that took too long fails with the `TimeoutError`,
 * however it ends. `explain` may add a cause to that error before it is thrown.
 */
export function withDeadline<T>(
  label: string,
  ms: number,
  context: Context,
  task: () => T | PromiseLike<T>,
  explain?: (timeout: TimeoutError) => void,
  startDeadline = startPlainDeadline,
): Promise<T> {
  let timeout: TimeoutError | undefined;
  const deadline = startDeadline(ms, () => {
    if (Context.abortedWith(context) !== undefined) return;
    timeout = timedOut({ label }, '', ms);
    Context.abort(context, timeout);
  });
  const end = (): void => {
    deadline.cancel();
    if (timeout === undefined) return;
    explain?.(timeout);
    throw timeout;
  };

  let result: Promise<T>;
  try {
    result = toPromise(task());
  } catch (error) {
    result = Promise.reject(error);
  }
  return result.then(
    (value) => {
      end();
      return value;
    },
    (error: unknown) => {
      end();
      throw error;
    },
  );
}
