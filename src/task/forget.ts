import { checkCallback, wrongType } from '../core/arguments.js';
import { report } from '../core/failure.js';
import { isThenable } from '../core/thenable.js';

/** Says that nobody will await `promise`. Its failure goes to `onError`, or else becomes an unhandled rejection. */
export function forget(promise: PromiseLike<unknown>, onError?: (error: unknown) => void): void {
  if (!isThenable(promise)) throw wrongType('promise', 'a promise', promise);
  checkCallback('onError', onError);
  Promise.resolve(promise).catch((error: unknown) => report(error, onError));
}
