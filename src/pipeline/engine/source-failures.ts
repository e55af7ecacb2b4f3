import type { Failure } from '../../core/failure.js';
import { isObject } from '../../core/thenable.js';
import type { Line } from './branch.js';

/** The failures of a run's sources. One travels behind its items, so an exit can overtake it. */
export class SourceFailures {
  readonly #travelling = new Set<Failure>();
  readonly #told = new WeakSet<object>();

  setOut(failure: Failure): void {
    this.#travelling.add(failure);
  }

  /** The user's code on `line` has been given it. One that came into a branch has yet to come out of the route. */
  arrive(failure: Failure, line: Line): void {
    if (failure !== line.fork?.port.failure) this.#travelling.delete(failure);
  }

  /** Takes out those that never arrived. */
  overtaken(): Failure[] {
    const failures = [...this.#travelling];
    this.#travelling.clear();
    return failures;
  }

  /** True the first time. Many sources, or many branches, may fail with one error. */
  isNews(error: unknown): boolean {
    if (!isObject(error)) return true;
    const known = this.#told.has(error);
    this.#told.add(error);
    return !known;
  }
}
