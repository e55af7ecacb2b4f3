// Recognises the promises and other thenables that come from the user's code, and turns them into ordinary promises.
//
// No function here throws. If reading a value's `then` throws, as it does on a revoked Proxy, `await` treats the value
// like a promise that has rejected with that error. These functions treat it in the same way.
import { isInstance } from './inspect.js';

export function isObject(value: unknown): value is object {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}

/** Whether `await` would give something other than the value itself. To wait for such a value, use `toPromise`. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  try {
    return isObject(value) && typeof (value as PromiseLike<unknown>).then === 'function';
  } catch {
    return true;
  }
}

/**
 * Whether the value is a promise, as opposed to some other thenable such as a query builder. This includes the promises
 * of other realms and of zone.js, which `instanceof` would miss.
 */
export function isPromise(value: unknown): value is Promise<unknown> {
  if (!isObject(value)) return false;
  if (isInstance(value, Promise)) return true;
  try {
    const promise = value as Promise<unknown>;
    return typeof promise.then === 'function' && promise[Symbol.toStringTag] === 'Promise';
  } catch {
    return true;
  }
}

/**
 * `Promise.resolve` for a value from the user's code. The result's `then` is the standard one, so it does not throw,
 * and it calls back once and never synchronously.
 *
 * `Promise.resolve` alone is not enough. It throws if a promise's `constructor` getter throws, and it returns a promise
 * unchanged even if that promise's `then` has been replaced.
 */
export function toPromise<T>(value: T | PromiseLike<T>): Promise<T> {
  try {
    const promise = Promise.resolve(value);
    if (promise.then === Promise.prototype.then) return promise;
    return new Promise((resolve, reject) => void promise.then(resolve, reject));
  } catch (error) {
    return Promise.reject(error);
  }
}

/**
 * Prepares the result of a user's function, for code that goes on synchronously when it can. A thenable goes through
 * `toPromise`, and a plain value is returned as it is. Afterwards, `instanceof Promise` safely tells the two apart.
 */
export function adopt(value: unknown): unknown {
  try {
    if (!(value instanceof Promise) && !isThenable(value)) return value;
  } catch {
    // The value's prototype cannot be read, so our caller's `instanceof` would throw too. A promise hides the value.
  }
  return toPromise(value);
}
