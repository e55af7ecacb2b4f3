import { nameIn } from '../core/arguments.js';
import { ignore } from '../core/failure.js';
import { warnOfMistakes } from '../core/mistakes.js';
import type { NameOptions } from '../core/options.js';
import { tag } from '../core/tag.js';

/**
 * A promise together with the functions that resolve and reject it.
 *
 * Use it when one part of a program waits for a single value that another part supplies. To put a limit on
 * the wait, pass `promise` to {@link withTimeout} or {@link abortable}.
 *
 * @example
 * ```ts
 * import { Deferred } from 'millrace';
 *
 * const port = new Deferred<number>();
 * setTimeout(port.resolve, 10, 8080);
 * console.log(await port.promise); // → 8080
 * ```
 */
export class Deferred<T = void> {
  /** The promise to await. Its rejection never counts as unhandled, since a task may await it later. */
  readonly promise: Promise<T>;
  #resolve!: (value: T | PromiseLike<T>) => void;
  #reject!: (error: unknown) => void;
  #settled = false;

  /** Creates a deferred whose promise is pending. */
  constructor(options?: NameOptions) {
    warnOfMistakes('new Deferred', options, 'name');
    nameIn(options);
    this.promise = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.promise.catch(ignore);
  }

  static {
    tag(this, 'Deferred');
  }

  /**
   * Whether `resolve` or `reject` has been called. If `resolve` was given another promise, `promise` may
   * still be pending.
   */
  get settled(): boolean {
    return this.#settled;
  }

  /**
   * Resolves the promise, unless `resolve` or `reject` was called before. It is bound, so you can pass it as
   * a callback.
   */
  readonly resolve = (value: T | PromiseLike<T>): void => {
    this.#settled = true;
    this.#resolve(value);
  };

  /**
   * Rejects the promise, unless `resolve` or `reject` was called before. It is bound, so you can pass it as a
   * callback.
   */
  readonly reject = (error?: unknown): void => {
    this.#settled = true;
    this.#reject(error);
  };
}
