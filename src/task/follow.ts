import { checkFunction } from '../core/arguments.js';
import { hasName } from '../core/failure.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import type { WaitOptions } from '../core/options.js';
import { internalSignal, type TaskContext } from '../core/run/context.js';
import { abandonable, abortable } from '../time/abandon.js';

/**
 * Waits for work that may be cancelled and replaced, such as a search that restarts on every keystroke.
 *
 * It waits for the promise that `current()` returns. If that promise rejects with an error named
 * `AbortError`, it calls `current()` again and waits for the replacement. If there is no replacement, or the
 * error has any other name, the call rejects with that error.
 *
 * Cancel safety: only this call is rejected. The work that it was waiting for goes on.
 *
 * @example
 * ```ts
 * import { follow, sleep } from 'millrace';
 *
 * const controller = new AbortController();
 * let search = sleep(60_000, { signal: controller.signal }).then(() => 'results for "mi"');
 * const shown = follow(() => search);
 *
 * controller.abort();
 * search = Promise.resolve('results for "mill"');
 * console.log(await shown); // → results for "mill"
 * ```
 */
export function follow<T>(current: () => PromiseLike<T>, options?: WaitOptions): Promise<T> {
  warnIfDiagnosing('follow', options, 'signal timeout');
  const waitForLatest = async (context: TaskContext): Promise<T> => {
    const signal = internalSignal(context);
    let promise = current();
    for (;;) {
      try {
        return await abortable(promise, signal);
      } catch (error) {
        if (signal.aborted) throw signal.reason;
        // We cannot see the work's own signal, so we do not know whether it was aborted. Only the standard name counts
        // as a cancellation, because an error such as `ECONNABORTED` may be a real failure.
        const replacement = hasName(error, 'AbortError') ? current() : promise;
        if (replacement === promise) throw error;
        promise = replacement;
      }
    }
  };
  return abandonable('follow', waitForLatest, () => {
    checkFunction('current', current);
    return options;
  });
}
