import { Context } from '../core/context.js';
import type { TimeoutError } from '../core/errors.js';
import { startDeadline, timedOut } from '../core/waiter.js';

/**
 * Aborts `context` after `ms`, and still waits for `task`, so that its slot is not freed early.
 * A task that overran fails with the `TimeoutError`, however it ends.
 */
export async function withDeadline<T>(
  label: string,
  ms: number,
  context: Context,
  task: () => T | PromiseLike<T>,
  explain?: (overrun: TimeoutError) => void,
  start = startDeadline,
): Promise<T> {
  let overrun: TimeoutError | undefined;
  const stopTimer = start(ms, () => {
    if (Context.abortedWith(context) === undefined)
      Context.abort(context, (overrun = timedOut({ label }, '', ms)));
  });
  try {
    const result = await task();
    if (overrun === undefined) return result;
  } catch (error) {
    if (overrun === undefined) throw error;
  } finally {
    stopTimer();
  }
  explain?.(overrun);
  throw overrun;
}
