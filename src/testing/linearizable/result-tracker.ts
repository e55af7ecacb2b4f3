import { messageOf } from '../../core/arguments.js';
import type { Failure } from '../../core/failure.js';
import type { Answer } from './outcome.js';

/** Sees the result of every call in a check, so that we can refuse a check that passed only because it had nothing to compare. */
export class ResultTracker {
  /** The first result of each method. */
  readonly #first = new Map<string, string>();
  #varied = false;
  #failure: Failure | undefined;
  #hidden: string | undefined;

  add(method: string, { text, failure, hidden }: Answer): void {
    this.#failure ??= failure;
    if (failure !== undefined) return;
    if (!this.#first.has(method)) this.#first.set(method, text);
    this.#varied ||= this.#first.get(method) !== text;
    if (hidden !== undefined) this.#hidden ??= `${method} gives an instance of ${hidden.constructor?.name}`;
  }

  /** If every call threw, a model has at least confirmed those errors. Without a model, nothing has been checked. */
  check(hasModel: boolean): void {
    if (this.#failure !== undefined && this.#first.size === 0 && !hasModel) {
      const { error } = this.#failure;
      throw new TypeError(`every call of the system threw, so nothing was checked: ${messageOf(error)}`, {
        cause: error,
      });
    }
    if (this.#hidden !== undefined && !this.#varied) {
      throw new TypeError(
        `no two results could be told apart: ${this.#hidden}, whose content cannot be seen. Return its data, or give it a toJSON`,
      );
    }
  }
}
