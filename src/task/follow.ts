import { checkFunction } from '../core/arguments.js';
import { ownSignal, type TaskContext } from '../core/context.js';
import { hasName } from '../core/failure.js';
import type { WaitOptions } from '../core/options.js';
import { abandonable, abortable } from '../time/abandon.js';

/**
 * Gives the result of the promise that `current()` returns. When that rejects with an `AbortError`, it follows
 * the promise that `current()` returns by then. If that is still the same one, it rejects too.
 *
 * Cancel safety: only this caller is rejected, and the work that it followed goes on.
 */
export function follow<T>(current: () => PromiseLike<T>, options?: WaitOptions): Promise<T> {
  const chase = async (context: TaskContext): Promise<T> => {
    const signal = ownSignal(context);
    for (let promise = current(); ;) {
      try {
        return await abortable(promise, signal);
      } catch (error) {
        if (signal.aborted) throw signal.reason;
        const successor = hasName(error, 'AbortError') ? current() : promise;
        if (successor === promise) throw error;
        promise = successor;
      }
    }
  };
  return abandonable('follow', chase, () => {
    checkFunction('current', current);
    return options;
  });
}
