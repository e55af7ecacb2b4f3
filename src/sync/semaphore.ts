import { checkCount, labelOf, nameIn } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import type { MaxWaitingOptions, NameOptions, RunOptions } from '../core/options.js';
import type { Task } from '../core/run/context.js';
import { tag } from '../core/tag.js';
import type { WeightOptions } from '../core/weight.js';
import type { Permit } from './permit.js';
import { WeightedSemaphore } from './weighted-semaphore.js';

/** A snapshot of a {@link Semaphore}, as returned by {@link Semaphore.stats}. */
export interface SemaphoreStats {
  /** The total number of permits. */
  permits: number;
  /** The number of permits that nobody holds. */
  available: number;
  /** The number of permits in use. This can exceed `permits` after `resize` has lowered the total. */
  held: number;
  /** The number of callers that are waiting for permits. */
  waiting: number;
  /** The number of calls that were rejected because of `maxWaiting`. */
  refused: number;
}

/**
 * Limits how many tasks run at the same time.
 *
 * A semaphore has a number of permits. Each caller takes one permit, or as many as its `weight`, and waits if
 * too few are free. Callers are served strictly in order. So a caller that needs many permits holds back the
 * callers behind it, even if there are enough permits for them.
 *
 * A semaphore is not reentrant. A task that calls the same semaphore again needs another permit, and waits
 * for ever if every holder does the same.
 *
 * @example
 * ```ts
 * import { Semaphore, sleep } from 'millrace';
 *
 * const downloads = new Semaphore(2);
 * const files = ['a', 'b', 'c'].map(() => downloads.run(({ signal }) => sleep(5, { signal })));
 * console.log(downloads.stats()); // → { permits: 2, available: 0, held: 2, waiting: 1, refused: 0 }
 * await Promise.all(files);
 * ```
 */
export class Semaphore implements Disposable {
  readonly #permits: WeightedSemaphore;

  /**
   * Creates a semaphore whose permits are all free.
   *
   * @param permits - The total number of permits: a whole number of at least 1, or `Infinity`.
   */
  constructor(permits: number, options?: NameOptions & MaxWaitingOptions) {
    warnOfMistakes('new Semaphore', options, 'name maxWaiting');
    this.#permits = new WeightedSemaphore(
      labelOf(nameIn(options), 'Semaphore'),
      checkCount('permits', permits, 1),
      options,
    );
  }

  static {
    tag(this, 'Semaphore');
  }

  /** The number of permits that nobody holds. */
  get available(): number {
    return Math.max(0, this.#permits.total - this.#permits.used);
  }

  /**
   * Waits for one permit, or for `weight` permits, and returns a {@link Permit} that releases them.
   *
   * Prefer {@link Semaphore.run} when the work fits in one function, because `run` cannot forget to release.
   *
   * Cancel safety: if the call rejects, it has taken no permits. If it resolves, you must release the permit,
   * even if the signal has aborted in the meantime.
   *
   * @throws `RangeError` if `weight` is more than the total number of permits.
   * @throws {@link StoppedError} if the semaphore is disposed before the permits are granted.
   *
   * @example
   * ```ts
   * import { Semaphore } from 'millrace';
   *
   * const megabytes = new Semaphore(100);
   * {
   *   using permit = await megabytes.acquire({ weight: 30 });
   *   console.log(megabytes.available); // → 70
   * }
   * console.log(megabytes.available); // → 100
   * ```
   */
  acquire(options?: WeightOptions): Promise<Permit> {
    warnIfDiagnosing('Semaphore.acquire', options, 'weight signal timeout');
    return this.#permits.runner.acquire('acquire', options, options?.weight);
  }

  /**
   * Takes one permit, or `weight` permits, if that is possible without waiting.
   *
   * @returns The permit, or `undefined` if too few permits are free, another caller is waiting, or the
   * semaphore is disposed.
   * @throws `RangeError` if `weight` is more than the total number of permits.
   *
   * @example
   * ```ts
   * import { Semaphore } from 'millrace';
   *
   * const uploads = new Semaphore(1);
   * using first = uploads.tryAcquire();
   * using second = uploads.tryAcquire();
   * console.log(first ? 'accepted' : 'busy', second ? 'accepted' : 'busy'); // → accepted busy
   * ```
   */
  tryAcquire(weight?: number): Permit | undefined {
    return this.#permits.tryAcquire(weight);
  }

  /**
   * Runs `task` while holding one permit, or `weight` permits, and returns the task's result.
   *
   * The permits are released when the task returns or throws. If there is no need to wait, `task` may be
   * called synchronously, before this method returns.
   *
   * `timeout` covers the wait and the task together, while `runTimeout` covers only the task. With
   * `timeout: 0`, a call that would have to wait is rejected. A task that can start at once does start, but
   * it times out unless it finishes before the next timer fires.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A task that has not started never runs. A
   * running task has its signal aborted, and keeps its permits until it returns. So the task may still take
   * effect after the call has rejected.
   *
   * @throws `RangeError` if `weight` is more than the total number of permits.
   * @throws {@link StoppedError} if the semaphore is disposed before the permits are granted.
   *
   * @example
   * ```ts
   * import { Semaphore, sleep } from 'millrace';
   *
   * const queries = new Semaphore(10);
   * await queries
   *   .run(({ signal }) => sleep(60_000, { signal }), { runTimeout: 10 })
   *   .catch((error) => console.log(error.name)); // → TimeoutError
   * ```
   */
  run<T>(task: Task<T>, options?: WeightOptions & RunOptions): Promise<T> {
    warnIfDiagnosing('Semaphore.run', options, 'weight signal timeout waitTimeout runTimeout');
    return this.#permits.runner.run('run', task, options, options?.weight);
  }

  /**
   * Changes the total number of permits.
   *
   * Holders keep their permits, so a lower total takes effect as they release them. A waiting caller whose
   * `weight` is more than the new total is rejected with a `RangeError`.
   *
   * @param permits - The new total: a whole number of at least 1, or `Infinity`.
   *
   * @example
   * ```ts
   * import { Semaphore } from 'millrace';
   *
   * const workers = new Semaphore(1);
   * using permit = await workers.acquire();
   * workers.resize(4);
   * console.log(workers.available); // → 3
   * ```
   */
  resize(permits: number): void {
    this.#permits.resize(checkCount('permits', permits, 1));
  }

  /** Returns a snapshot of the permits and the waiting callers. */
  stats(): SemaphoreStats {
    const { total, used, waiters, runner } = this.#permits;
    return {
      permits: total,
      available: this.available,
      held: used,
      waiting: waiters.size,
      refused: runner.refused,
    };
  }

  /**
   * Rejects the waiting callers, and all later calls, with {@link StoppedError}.
   *
   * Running tasks are neither aborted nor awaited, and holders can still release their permits.
   */
  [Symbol.dispose](): void {
    this.#permits.dispose();
  }
}
