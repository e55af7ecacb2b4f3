import { nameIn } from '../core/arguments.js';
import { ignore } from '../core/failure.js';
import type { NameOptions } from '../core/options.js';
import { tag } from '../core/tag.js';

/** A promise that is settled from outside. To wait for it with a limit, use `withTimeout` or `abortable`. */
export class Deferred<T = void> {
  /** Its rejection never counts as unhandled, since a waiter may come later. */
  readonly promise: Promise<T>;
  #resolve!: (value: T | PromiseLike<T>) => void;
  #reject!: (error: unknown) => void;
  #settled = false;

  constructor(options?: NameOptions) {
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

  /** Whether `resolve` or `reject` was called. Only the first call counts. */
  get settled(): boolean {
    return this.#settled;
  }

  /** Resolves the promise. It can be passed on as a callback. */
  readonly resolve = (value: T | PromiseLike<T>): void => {
    this.#settled = true;
    this.#resolve(value);
  };

  /** Rejects the promise. It can be passed on as a callback. */
  readonly reject = (error?: unknown): void => {
    this.#settled = true;
    this.#reject(error);
  };
}
