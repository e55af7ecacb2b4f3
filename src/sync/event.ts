import { labelOf, nameIn } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import { type NameOptions, rejectIfCannotStart, type WaitOptions } from '../core/options.js';
import { done } from '../core/schedule/time-slice.js';
import { tag } from '../core/tag.js';
import type { Resource } from '../core/wait/resource.js';
import { WaitQueue } from '../core/wait/wait-queue.js';

/**
 * A flag that any number of tasks can wait for.
 *
 * Once set, the flag stays set until `reset`, so a task that starts to wait late does not miss it. To pass a
 * value as well, use a {@link Deferred}.
 *
 * @example
 * ```ts
 * import { AsyncEvent } from 'millrace';
 *
 * const online = new AsyncEvent();
 * const sending = online.wait().then(() => console.log('sending'));
 *
 * online.set();
 * await sending; // → sending
 * online.reset();
 * console.log(online.isSet); // → false
 * ```
 */
export class AsyncEvent {
  readonly #resource: Resource;
  readonly #waiters = new WaitQueue();
  #isSet = false;

  /** Creates an event that is not set. */
  constructor(options?: NameOptions) {
    warnOfMistakes('new AsyncEvent', options, 'name');
    this.#resource = {
      label: labelOf(nameIn(options), 'AsyncEvent'),
      describe: () => `not set, ${this.#waiters.size} waiting`,
    };
  }

  static {
    tag(this, 'AsyncEvent');
  }

  /** Whether the flag is set. */
  get isSet(): boolean {
    return this.#isSet;
  }

  /** Sets the flag. Every waiting call resolves, even if you call `reset` straight afterwards. */
  set(): void {
    this.#isSet = true;
    this.#waiters.grantAll();
  }

  /** Clears the flag, so that later calls of `wait` wait for the next `set`. */
  reset(): void {
    this.#isSet = false;
  }

  /**
   * Waits until the flag is set. If it is already set, the call resolves without waiting.
   *
   * Cancel safety: a rejected call has no effect on the flag or on other callers.
   */
  wait(options?: WaitOptions): Promise<void> {
    warnIfDiagnosing('AsyncEvent.wait', options, 'signal timeout');
    const resource = this.#resource;
    return (
      rejectIfCannotStart(resource, 'wait', options) ??
      (this.#isSet ? done(resource, 'wait') : this.#waiters.park(resource, 'wait', undefined, options))
    );
  }

  /** Returns a snapshot of the flag and of the number of calls that are waiting for it. */
  stats(): { isSet: boolean; waiting: number } {
    return { isSet: this.#isSet, waiting: this.#waiters.size };
  }
}
