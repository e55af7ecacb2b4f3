import { labelOf, nameIn } from '../core/arguments.js';
import { done } from '../core/breath.js';
import { type NameOptions, refusal, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { tag } from '../core/tag.js';
import { WaitQueue } from '../core/wait-queue.js';

/** A flag that callers can wait for. It stays set until `reset`. */
export class AsyncEvent {
  readonly #owner: Owner;
  readonly #waiters = new WaitQueue();
  #isSet = false;

  constructor(options?: NameOptions) {
    this.#owner = {
      label: labelOf(nameIn(options), 'AsyncEvent'),
      describe: () => `not set, ${this.#waiters.size} waiting`,
    };
  }

  static {
    tag(this, 'AsyncEvent');
  }

  /** True from `set` until `reset`. */
  get isSet(): boolean {
    return this.#isSet;
  }

  /** Releases every waiter, even if `reset` follows at once. */
  set(): void {
    this.#isSet = true;
    this.#waiters.grantAll();
  }

  /** Makes later calls to `wait` block again. */
  reset(): void {
    this.#isSet = false;
  }

  /**
   * Resolves once the event is set.
   *
   * Cancel safety: a rejection leaves nothing behind.
   */
  wait(options?: WaitOptions): Promise<void> {
    const owner = this.#owner;
    return (
      refusal(owner, 'wait', options) ??
      (this.#isSet ? done(owner, 'wait') : this.#waiters.park(owner, 'wait', undefined, options))
    );
  }

  /** A snapshot of the flag and the blocked callers. */
  stats(): { isSet: boolean; waiting: number } {
    return { isSet: this.#isSet, waiting: this.#waiters.size };
  }
}
