import { NOBODY } from '../platform/async-context.js';
import { type Failure, ignore } from '../failure.js';

/** The end of an object's life. Its promise is made only if asked for, and never counts as unhandled. */
export class Completion {
  #settled = false;
  #failure: Failure | undefined;
  #promise: Promise<void> | undefined;
  #wake: (() => void) | undefined;

  get promise(): Promise<void> {
    return (this.#promise ??= NOBODY.runInAsyncScope(() => this.#newPromise(), undefined));
  }

  settle(failure: Failure | undefined): void {
    if (this.#settled) return;
    this.#settled = true;
    this.#failure = failure;
    this.#wake?.();
  }

  #newPromise(): Promise<void> {
    const promise = new Promise<void>((resolve, reject) => {
      this.#wake = () => (this.#failure === undefined ? resolve() : reject(this.#failure.error));
    });
    promise.catch(ignore);
    if (this.#settled) this.#wake?.();
    return promise;
  }
}
