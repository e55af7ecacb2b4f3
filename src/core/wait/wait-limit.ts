import { checkCount, orDefault, plural } from '../arguments.js';
import { OverflowError } from '../errors.js';
import type { MaxWaitingOptions, RunOptions } from '../options.js';
import { callName, type Resource, stateOf, timedOut } from './resource.js';

/** Decides whether a call that cannot be served now is allowed to wait. This is the one place that knows `maxWaiting`. */
export class WaitLimit {
  /** How many calls were refused because too many callers were waiting. `stats()` reports it. */
  refused = 0;
  readonly maxWaiting: number;

  /** `options` are those of the primitive's constructor. */
  constructor(options?: MaxWaitingOptions) {
    this.maxWaiting = checkCount('maxWaiting', orDefault(options?.maxWaiting, Infinity), 0);
  }

  /** Whether `refusal` would let a call wait. This only asks, so it makes no error and counts no refusal. */
  allowsWaiting(waiting: number, options?: RunOptions): boolean {
    return waiting < this.maxWaiting && options?.timeout !== 0 && options?.waitTimeout !== 0;
  }

  /**
   * Returns the error with which to reject the call, or `undefined` if the call may wait.
   * `waiting` is the number of callers that are waiting already, and `options` are the call's own.
   */
  refusal(resource: Resource, operation: string, waiting: number, options?: RunOptions): Error | undefined {
    if (waiting >= this.maxWaiting) return this.#overflow(resource, operation, waiting);
    if (options?.timeout === 0) return timedOut(resource, operation, 0);
    if (options?.waitTimeout === 0) return timedOut(resource, operation, 0, 'waiting');
    return undefined;
  }

  #overflow(resource: Resource, operation: string, waiting: number): OverflowError {
    this.refused++;
    const why = `maxWaiting is ${this.maxWaiting}, with ${plural(waiting, 'caller')} waiting`;
    return new OverflowError(
      `${callName(resource, operation)} was refused because ${why}${stateOf(resource)}`,
    );
  }
}
