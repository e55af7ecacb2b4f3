import { type Failure, ignore } from './failure.js';

/** Under this key an actor's ref gives its completion, for whatever owns it. */
export const COMPLETION = Symbol('completion');

export function completionOf(value: unknown): Promise<void> | undefined {
  return (value as { [COMPLETION]?: Promise<void> } | undefined)?.[COMPLETION];
}

/** The end of an object's life. Its promise is made only if asked for, and never counts as unhandled. */
export class Completion {
  #settled = false;
  #failure: Failure | undefined;
  #promise: Promise<void> | undefined;
  #wake: (() => void) | undefined;

  get promise(): Promise<void> {
    if (this.#promise === undefined) {
      this.#promise = new Promise((resolve, reject) => {
        this.#wake = () => (this.#failure === undefined ? resolve() : reject(this.#failure.error));
      });
      this.#promise.catch(ignore);
      if (this.#settled) this.#wake?.();
    }
    return this.#promise;
  }

  settle(failure: Failure | undefined): void {
    if (this.#settled) return;
    this.#settled = true;
    this.#failure = failure;
    this.#wake?.();
  }
}
