import { labelOf, nameIn } from '../core/arguments.js';
import type { Task } from '../core/context.js';
import type { NameOptions, RunOptions, WaitOptions } from '../core/options.js';
import { tag } from '../core/tag.js';
import { Admission } from './admission.js';
import type { Permit } from './permit.js';

/** A lock with one holder at a time, served in order. It is not reentrant. */
export class Mutex implements Disposable {
  readonly #permits: Admission;

  constructor(options?: NameOptions) {
    this.#permits = new Admission(labelOf(nameIn(options), 'Mutex'), 1);
  }

  static {
    tag(this, 'Mutex');
  }

  /**
   * Waits for the lock.
   *
   * Cancel safety: if it rejects, the lock is not held. If it resolves, the lock is yours to release.
   */
  acquire(options?: WaitOptions): Promise<Permit> {
    return this.#permits.acquire(options, undefined);
  }

  /** Takes the lock only if it is free and not disposed. */
  tryAcquire(): Permit | undefined {
    return this.#permits.tryAcquire(undefined);
  }

  /**
   * Holds the lock for as long as `task` runs.
   *
   * Cancel safety: the caller is rejected at once. A task that has not started never does.
   * A running one has its signal aborted, and keeps the lock until it returns.
   */
  run<T>(task: Task<T>, options?: RunOptions): Promise<T> {
    return this.#permits.run('run', task, options, undefined);
  }

  /** A snapshot: whether the lock is held, and how many callers wait for it. */
  stats(): { locked: boolean; waiting: number } {
    return { locked: this.#permits.used > 0, waiting: this.#permits.waiters.size };
  }

  /** Rejects waiters and later calls with `StoppedError`. The holder can still release. */
  [Symbol.dispose](): void {
    this.#permits.dispose();
  }
}
