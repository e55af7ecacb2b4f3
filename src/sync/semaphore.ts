import { checkCount, labelOf, nameIn } from '../core/arguments.js';
import type { Task } from '../core/context.js';
import type { NameOptions, RunOptions } from '../core/options.js';
import { tag } from '../core/tag.js';
import type { WeightOptions } from '../core/weight.js';
import { Admission } from './admission.js';
import type { Permit } from './permit.js';

/** A snapshot of a semaphore. */
export interface SemaphoreStats {
  /** The total. */
  permits: number;
  /** Permits that nobody holds. */
  available: number;
  /** Permits in use. After `resize` this can exceed the total. */
  held: number;
  /** Callers that wait for permits. */
  waiting: number;
}

/** Limits how much runs at once. Callers are served strictly in order, whatever their weights. */
export class Semaphore implements Disposable {
  readonly #permits: Admission;

  /** `permits` is a whole number of at least 1, or `Infinity`. */
  constructor(permits: number, options?: NameOptions) {
    this.#permits = new Admission(labelOf(nameIn(options), 'Semaphore'), checkCount('permits', permits, 1));
  }

  static {
    tag(this, 'Semaphore');
  }

  /** Permits that nobody holds. */
  get available(): number {
    return Math.max(0, this.#permits.total - this.#permits.used);
  }

  /**
   * Waits for `weight` permits.
   *
   * Cancel safety: if it rejects, nothing is held. If it resolves, the permit is yours to release,
   * even when the signal has aborted since.
   */
  acquire(options?: WeightOptions): Promise<Permit> {
    return this.#permits.acquire(options, options?.weight);
  }

  /** Takes permits only if they are free, nobody waits, and the semaphore is not disposed. */
  tryAcquire(weight?: number): Permit | undefined {
    return this.#permits.tryAcquire(weight);
  }

  /**
   * Holds `weight` permits for as long as `task` runs.
   *
   * Cancel safety: the caller is rejected at once. A task that has not started never does.
   * A running one has its signal aborted, and keeps its permits until it returns.
   */
  run<T>(task: Task<T>, options?: WeightOptions & RunOptions): Promise<T> {
    return this.#permits.run('run', task, options, options?.weight);
  }

  /** Changes the total. Holders keep what they have. A waiter heavier than the new total gets a `RangeError`. */
  resize(permits: number): void {
    this.#permits.resize(checkCount('permits', permits, 1));
  }

  /** A snapshot of the permits and the blocked callers. */
  stats(): SemaphoreStats {
    const { total, used, waiters } = this.#permits;
    return { permits: total, available: this.available, held: used, waiting: waiters.size };
  }

  /** Rejects waiters and later calls with `StoppedError`. Holders can still release. */
  [Symbol.dispose](): void {
    this.#permits.dispose();
  }
}
