import { List } from '../collections/list.js';
import type { WaitOptions } from '../options.js';
import type { Job } from '../run/job.js';
import { rejected } from '../schedule/time-slice.js';
import { type Resource, timedOut } from './resource.js';
import { Waiter } from './waiter.js';

/** The blocked callers of a primitive, in the order in which they came. */
export class WaitQueue<P = undefined> extends List<Waiter<P>> {
  /**
   * Adds a caller to the queue, and returns its promise. With `timeout: 0` the caller is rejected instead.
   * `options` must have passed `checkMayStart`.
   */
  park<T>(resource: Resource, operation: string, payload: P, options?: WaitOptions, job?: Job): Promise<T> {
    if (options?.timeout === 0) return rejected(resource, operation, timedOut(resource, operation, 0));
    return new Waiter(resource, operation, payload, job).join(this).wait(options);
  }

  grantAll(value?: unknown): void {
    while (this.first !== undefined) this.first.grant(value);
  }

  failAll(errorFor: (waiter: Waiter<P>) => unknown): void {
    while (this.first !== undefined) this.first.fail(errorFor(this.first));
  }
}
