// Adds a waiting caller's frames to the stack trace of an error.
//
// When a timer or a `close` rejects a wait, the error is made far from the caller, so its stack does not show who was
// waiting. V8 can list the async functions that await a promise, but only from inside a callback that leads to that
// promise. So we reject from such a callback, and copy the frames that we see there to the error.
import { MillraceError } from '../errors.js';
import { isInstance } from '../inspect.js';

/** Several callers may be rejected with the same error. Only the first caller's frames are added. */
const traced = new WeakSet<object>();

/** Whether `error` is one of ours and has no caller's frames yet. We never change the stack of any other error. */
export function isUntraced(error: unknown): error is MillraceError {
  return isInstance(error, MillraceError) && !traced.has(error);
}

/** Adds to an untraced error's stack the async functions that await the running promise callback. It never throws. */
export function trace(error: unknown): void {
  if (!isUntraced(error)) return;
  try {
    const stack = String(error.stack);
    const frames = String(new Error().stack).match(/\n +at async .*/g);
    if (frames === null) return;
    traced.add(error);
    error.stack = stack + frames.filter((frame) => !stack.includes(frame)).join('');
  } catch {
    // The user's code has frozen the error, or has given it a `stack` that throws. The caller gets the error as it is.
  }
}

/** Rejects a promise one microtask from now, after adding the functions that await the promise to the error's stack. */
export function rejectTraced(
  error: unknown,
  resolve: (value: unknown) => void,
  reject: (error: unknown) => void,
): void {
  void Promise.resolve()
    .then(() => {
      trace(error);
      reject(error);
    })
    // The promise has been rejected by then, so `resolve` does nothing. It is here because V8 follows it from the
    // callback above to the caller's promise.
    .then(resolve);
}
