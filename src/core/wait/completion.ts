import { type Failure, ignore } from '../failure.js';
import { NOBODY } from '../platform/async-context.js';

/**
 * The state behind an object's `completion` promise, which settles when the object has ended. Most users never read
 * that promise, so it is made on demand, and its rejection never counts as unhandled.
 */
export class Completion {
  #isSettled = false;
  #failure: Failure | undefined;
  #promise: Promise<void> | undefined;
  #settlePromise: (() => void) | undefined;

  get promise(): Promise<void> {
    // A promise keeps the async context in which it was made. This promise lives as long as the object does, so it
    // must not keep the store of whoever happened to ask first.
    this.#promise ??= NOBODY.runInAsyncScope(() => this.#newPromise(), undefined);
    return this.#promise;
  }

  /** Records how the object ended. Only the first call counts. */
  settle(failure: Failure | undefined): void {
    if (this.#isSettled) return;
    this.#isSettled = true;
    this.#failure = failure;
    this.#settlePromise?.();
  }

  #newPromise(): Promise<void> {
    const promise = new Promise<void>((resolve, reject) => {
      this.#settlePromise = () => (this.#failure === undefined ? resolve() : reject(this.#failure.error));
    });
    promise.catch(ignore);
    if (this.#isSettled) this.#settlePromise?.();
    return promise;
  }
}
