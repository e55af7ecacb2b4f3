import { checkFunction, wrongType } from '../arguments.js';
import type { ErrorHandler } from '../failure.js';
import { dispose, isDisposable } from './dispose.js';

/**
 * What an owner has to dispose at its end. The last thing to be added is disposed first, since it may use the earlier ones.
 * Unlike the platform's `AsyncDisposableStack`, it exists on Node 20, and it reports each failure by itself.
 */
export class DisposerStack {
  readonly #values: unknown[] = [];

  get size(): number {
    return this.#values.length;
  }

  /** Throws a `TypeError` if `value` is not disposable. */
  push(value: unknown): void {
    if (!isDisposable(value)) throw wrongType('resource', 'disposable', value);
    this.#values.push(value);
  }

  /** Adds a function that is called, and awaited, where a value would be disposed. Throws a `TypeError` for anything else. */
  defer(cleanup: () => unknown): void {
    checkFunction('cleanup', cleanup);
    this.#values.push({ [Symbol.asyncDispose]: () => cleanup() });
  }

  /**
   * Disposes the values one at a time, including any that are added meanwhile. A failure goes to `onError`, and the
   * remaining values are still disposed. `onDone` is called as soon as the stack is empty, so nothing can be added
   * between the last disposal and that call.
   */
  async disposeAll(onError: ErrorHandler, onDone: () => void): Promise<void> {
    while (this.#values.length > 0) await dispose(this.#values.pop()).catch(onError);
    onDone();
  }
}
