// Ways to stop waiting for work that may go on.
import { checkDuration, wrongType } from '../core/arguments.js';
import { rejected } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { Job } from '../core/job.js';
import { checkMayStart, checkWaitOptions, type SignalOptions, type WaitOptions } from '../core/options.js';
import { queueOf } from '../core/promise-queue.js';
import type { Owner } from '../core/seam.js';
import { isThenable } from '../core/thenable.js';
import { Waiter } from '../core/waiter.js';

/**
 * Waits for a promise, or starts a task and waits for that. Giving up aborts the task's signal.
 * `prepare` checks the caller's arguments and gives the options. What it throws becomes the rejection.
 */
export function abandonable<T>(
  label: string,
  work: PromiseLike<T> | Task<T>,
  prepare: () => WaitOptions | undefined,
): Promise<T> {
  const owner: Owner = { label };
  try {
    // First, so that the promise counts as handled even when the call is refused.
    const queue = isThenable(work) ? queueOf(work) : undefined;
    if (queue === undefined && typeof work !== 'function')
      throw wrongType('work', 'a promise or a function', work);
    const options = prepare();
    checkMayStart(options);
    if (queue !== undefined) return new Waiter(owner, '', undefined).join(queue).wait(options);
    const job = new Job(owner, options?.signal);
    const waiter = new Waiter(owner, '', undefined, job);
    const result = waiter.wait<T>(options);
    job.run(work as Task<T>, waiter);
    return result;
  } catch (error) {
    return rejected(owner, '', error);
  }
}

/**
 * Gives the result of a promise or a task, or rejects with `TimeoutError` after `ms`.
 * This is the way to abandon a call that ignores its signal.
 *
 * Cancel safety: a task's signal aborts, but the work is not awaited and may still take effect.
 * Its later rejection is not unhandled.
 */
export function withTimeout<T>(
  work: PromiseLike<T> | Task<T>,
  ms: number,
  options?: SignalOptions,
): Promise<T> {
  return abandonable('withTimeout', work, () => {
    checkWaitOptions(options);
    return { signal: options?.signal, timeout: checkDuration('ms', ms) };
  });
}

/**
 * Gives the result of `promise`, or rejects with `signal.reason` on abort.
 *
 * Cancel safety: the work goes on and may still take effect. Its later rejection is not unhandled.
 */
export function abortable<T>(promise: PromiseLike<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!isThenable(promise)) return Promise.reject(wrongType('promise', 'a promise', promise));
  return abandonable('abortable', promise, () => ({ signal }));
}
