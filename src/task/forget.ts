import { checkCallback, wrongType } from '../core/arguments.js';
import { report } from '../core/run/error-sink.js';
import { isThenable, toPromise } from '../core/thenable.js';

/**
 * Marks a promise that nobody will await, and passes its failure to `onError`.
 *
 * Without `onError`, a failure becomes an unhandled rejection, which ends a Node process. If something should
 * wait for the work or be able to cancel it, use {@link Scope.spawn} instead.
 *
 * @throws A `TypeError` if `promise` is not a promise.
 *
 * @example
 * ```ts
 * import { forget } from 'millrace';
 *
 * const sendMetrics = () => Promise.reject('collector is down');
 *
 * forget(sendMetrics(), (error) => console.log(error)); // → collector is down
 * ```
 */
export function forget(promise: PromiseLike<unknown>, onError?: (error: unknown) => void): void {
  if (!isThenable(promise)) throw wrongType('promise', 'a promise', promise);
  checkCallback('onError', onError);
  toPromise(promise).catch((error: unknown) => report(error, onError));
}
