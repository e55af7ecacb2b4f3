// An error that a timer or a `close` makes has none of the waiting caller's frames. V8 lists those only in a promise's
// continuation, by following that promise to the async functions that await it.
import { MillraceError } from '../errors.js';

const traced = new WeakSet<object>();

export function isUntraced(error: unknown): error is MillraceError {
  return error instanceof MillraceError && !traced.has(error);
}

/** Adds the async functions that await the running continuation to the stack of an error of ours, once. */
export function trace(error: unknown): void {
  if (!isUntraced(error)) return;
  const stack = String(error.stack);
  const frames = String(new Error().stack).match(/\n +at async .*/g);
  if (frames === null) return;
  traced.add(error);
  Reflect.set(error, 'stack', stack + frames.filter((frame) => !stack.includes(frame)).join(''));
}

/** Rejects a promise a microtask from now, with `error` traced to whoever awaits it. */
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
    // It comes too late to resolve anything, and is the way by which V8 finds that promise.
    .then(resolve);
}
