// Ways to stop waiting for work that may go on afterwards.
import { checkDuration, wrongType } from '../core/arguments.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import { checkMayStart, checkWaitOptions, type SignalOptions, type WaitOptions } from '../core/options.js';
import type { Task } from '../core/run/context.js';
import { type Policy, TaskRunner } from '../core/run/task-runner.js';
import { rejected } from '../core/schedule/time-slice.js';
import { isThenable } from '../core/thenable.js';
import { queueOf } from '../core/wait/promise-queue.js';
import { Waiter } from '../core/wait/waiter.js';

/** The policy for a task that has nothing to wait for. */
class Unlimited implements Policy {
  readonly label: string;

  constructor(label: string) {
    this.label = label;
  }

  tryAdmit(): boolean {
    return true;
  }

  countWaiting(): number {
    return 0;
  }

  enqueue(): void {}

  release(): void {}
}

/**
 * Waits for a promise, or starts a task and waits for that. If the caller gives up, it is rejected at once, and the
 * task's signal aborts. `readOptions` checks the caller's own arguments, and what it throws becomes the rejection.
 */
export function abandonable<T>(
  label: string,
  work: PromiseLike<T> | Task<T>,
  readOptions: () => WaitOptions | undefined,
): Promise<T> {
  const resource = new Unlimited(label);
  try {
    // We subscribe to a promise first, so that its rejection is not unhandled even if this call is refused.
    const queue = isThenable(work) ? queueOf(work) : undefined;
    if (queue === undefined && typeof work !== 'function') {
      throw wrongType('work', 'a promise or a function', work);
    }
    const options = readOptions();
    checkMayStart(options);
    if (queue !== undefined) return new Waiter(resource, '', undefined).join(queue).wait(options);
    // A user may pass the same options to a `run` inside the task. Their `runTimeout` is meant for that call alone.
    const limits = options && { signal: options.signal, timeout: options.timeout };
    return new TaskRunner(resource).run('', work as Task<T>, limits);
  } catch (error) {
    return rejected(resource, '', error);
  }
}

/**
 * Waits for a promise or a function, but for no longer than `ms` milliseconds.
 *
 * Use it to stop waiting for work that has no timeout of its own, or that ignores its signal. If `work` is a
 * function, it is called with a signal that aborts when the time is up.
 *
 * The time limit ends when the function returns. So `withTimeout(({ signal }) => fetch(url, { signal }), ms)`
 * limits the wait for the headers, and not the reading of the body.
 *
 * Cancel safety: on a timeout or an abort, the call rejects at once and the function's signal aborts. The
 * work is not awaited, so it may keep running and may still take effect. If the work rejects later, that
 * error is ignored and does not become an unhandled rejection.
 *
 * @throws A {@link TimeoutError} if the work has not finished in time.
 *
 * @example
 * ```ts
 * import { sleep, withTimeout } from 'millrace';
 *
 * try {
 *   await withTimeout(({ signal }) => sleep(60_000, { signal }), 10);
 * } catch (error) {
 *   console.log((error as Error).name); // → TimeoutError
 * }
 * ```
 */
export function withTimeout<T>(
  work: PromiseLike<T> | Task<T>,
  ms: number,
  options?: SignalOptions,
): Promise<T> {
  warnIfDiagnosing('withTimeout', options, 'signal');
  return abandonable('withTimeout', work, () => {
    checkWaitOptions(options);
    return { signal: options?.signal, timeout: checkDuration('ms', ms) };
  });
}

/**
 * Waits for a promise, but rejects with `signal.reason` if the signal aborts first.
 *
 * If `signal` is `undefined`, it just waits for the promise.
 *
 * Cancel safety: only the wait is cancelled. The work behind the promise keeps running and may still take
 * effect. If the promise rejects later, that error is ignored and does not become an unhandled rejection.
 *
 * @example
 * ```ts
 * import { abortable } from 'millrace';
 *
 * const controller = new AbortController();
 * const neverSettles = new Promise<string>(() => {});
 * const waiting = abortable(neverSettles, controller.signal);
 *
 * controller.abort('user left');
 * await waiting.catch((reason) => console.log(reason)); // → user left
 * ```
 */
export function abortable<T>(promise: PromiseLike<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!isThenable(promise)) return Promise.reject(wrongType('promise', 'a promise', promise));
  return abandonable('abortable', promise, () => ({ signal }));
}
