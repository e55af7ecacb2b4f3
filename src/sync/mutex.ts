import { labelOf, nameIn } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import type { MaxWaitingOptions, NameOptions, RunOptions, WaitOptions } from '../core/options.js';
import type { Task } from '../core/run/context.js';
import { tag } from '../core/tag.js';
import type { Permit } from './permit.js';
import { WeightedSemaphore } from './weighted-semaphore.js';

/**
 * A lock that one caller holds at a time.
 *
 * Use a mutex when code reads shared state, awaits something, and then writes the state. Without a lock,
 * another task could change the state during the `await`. Callers get the lock in the order in which they
 * asked for it.
 *
 * A mutex is not reentrant. A task that holds the lock and asks for it again waits for ever. For a separate
 * lock for each user or row, use {@link KeyedLimiter}.
 *
 * @example
 * ```ts
 * import { Mutex, sleep } from 'millrace';
 *
 * const mutex = new Mutex();
 * let balance = 0;
 * const deposit = (amount: number) =>
 *   mutex.run(async () => {
 *     const before = balance;
 *     await sleep(1); // Without the lock, the other deposit would read the old balance now.
 *     balance = before + amount;
 *   });
 *
 * await Promise.all([deposit(10), deposit(20)]);
 * console.log(balance); // → 30
 * ```
 */
export class Mutex implements Disposable {
  readonly #permits: WeightedSemaphore;

  /** Creates a mutex that is unlocked. */
  constructor(options?: NameOptions & MaxWaitingOptions) {
    warnOfMistakes('new Mutex', options, 'name maxWaiting');
    this.#permits = new WeightedSemaphore(labelOf(nameIn(options), 'Mutex'), 1, options);
  }

  static {
    tag(this, 'Mutex');
  }

  /**
   * Waits for the lock, and returns a {@link Permit} that releases it.
   *
   * Cancel safety: if the call rejects, it has not taken the lock. If it resolves, you must release the
   * permit, even if the signal has aborted in the meantime.
   *
   * @throws {@link StoppedError} if the mutex is disposed before the lock is granted.
   *
   * @example
   * ```ts
   * import { Mutex } from 'millrace';
   *
   * const mutex = new Mutex();
   * {
   *   using lock = await mutex.acquire();
   *   console.log(mutex.stats().locked); // → true
   * }
   * console.log(mutex.stats().locked); // → false
   * ```
   */
  acquire(options?: WaitOptions): Promise<Permit> {
    warnIfDiagnosing('Mutex.acquire', options, 'signal timeout');
    return this.#permits.runner.acquire('acquire', options);
  }

  /**
   * Takes the lock if that is possible without waiting.
   *
   * @returns The permit, or `undefined` if the lock is held or the mutex is disposed.
   */
  tryAcquire(): Permit | undefined {
    return this.#permits.tryAcquire(undefined);
  }

  /**
   * Runs `task` while holding the lock, and returns the task's result.
   *
   * The lock is released when the task returns or throws. If there is no need to wait, `task` may be called
   * synchronously, before this method returns.
   *
   * `timeout` covers the wait and the task together, while `runTimeout` covers only the task. With
   * `timeout: 0`, a call that would have to wait is rejected. A task that can start at once does start, but
   * it times out unless it finishes before the next timer fires.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A task that has not started never runs. A
   * running task has its signal aborted, and keeps the lock until it returns. So the task may still take
   * effect after the call has rejected.
   *
   * @throws {@link StoppedError} if the mutex is disposed before the lock is granted.
   */
  run<T>(task: Task<T>, options?: RunOptions): Promise<T> {
    warnIfDiagnosing('Mutex.run', options, 'waitTimeout runTimeout signal timeout');
    return this.#permits.runner.run('run', task, options);
  }

  /**
   * Returns a snapshot: whether the lock is held, how many callers are waiting for it, and how many calls were
   * rejected because of `maxWaiting`.
   */
  stats(): { locked: boolean; waiting: number; refused: number } {
    const { used, waiters, runner } = this.#permits;
    return { locked: used > 0, waiting: waiters.size, refused: runner.refused };
  }

  /**
   * Rejects the waiting callers, and all later calls, with {@link StoppedError}.
   *
   * A running task is neither aborted nor awaited, and the holder can still release the lock.
   */
  [Symbol.dispose](): void {
    this.#permits.dispose();
  }
}
