import { labelOf, nameIn, plural } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import type { MaxWaitingOptions, NameOptions, RunOptions } from '../core/options.js';
import type { Task } from '../core/run/context.js';
import { tag } from '../core/tag.js';
import { WeightedSemaphore } from './weighted-semaphore.js';

/**
 * The lock is a semaphore with this many permits. A reader takes one permit, and a writer takes them all.
 * A semaphore serves its callers in order, so neither readers nor writers can starve.
 */
const ALL = 2 ** 30 - 1;

class Shares extends WeightedSemaphore {
  override describe(): string {
    return `held by ${this.used === ALL ? 'a writer' : plural(this.used, 'reader')}, ${this.waiters.size} waiting`;
  }
}

/**
 * A lock that admits either many readers or one writer.
 *
 * Callers are served in the order in which they arrive. A reader that arrives after a waiting writer waits
 * for that writer, so a steady stream of readers cannot keep a writer out.
 *
 * The lock is not reentrant, and a reader cannot upgrade to a writer. Even a `read` inside a `read` is
 * unsafe: if a writer arrives between the two calls, the inner read and the writer wait for each other for
 * ever.
 *
 * @example
 * ```ts
 * import { ReadWriteLock, sleep } from 'millrace';
 *
 * const lock = new ReadWriteLock();
 * let version = 1;
 * const read = () => lock.read(() => sleep(1).then(() => version));
 * const write = () => lock.write(() => sleep(1).then(() => ++version));
 *
 * const calls = [read(), read(), write(), read()];
 * console.log(lock.stats()); // → { readers: 2, writing: false, waiting: 2, refused: 0 }
 * console.log(await Promise.all(calls)); // → [ 1, 1, 2, 2 ]
 * ```
 */
export class ReadWriteLock implements Disposable {
  readonly #shares: Shares;

  /** Creates a lock that has no readers and no writer. */
  constructor(options?: NameOptions & MaxWaitingOptions) {
    warnOfMistakes('new ReadWriteLock', options, 'name maxWaiting');
    this.#shares = new Shares(labelOf(nameIn(options), 'ReadWriteLock'), ALL, options);
  }

  static {
    tag(this, 'ReadWriteLock');
  }

  /**
   * Runs `task` as a reader, and returns the task's result.
   *
   * The task starts once every writer that asked earlier has finished, and other readers may run at the same
   * time. If there is no need to wait, `task` may be called synchronously, before this method returns.
   *
   * `timeout` covers the wait and the task together. With `timeout: 0`, a call that would have to wait is
   * rejected. A task that can start at once does start, but it times out unless it finishes before the next
   * timer fires.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A task that has not started never runs. A
   * running task has its signal aborted, and keeps writers out until it returns.
   *
   * @throws {@link StoppedError} if the lock is disposed before the task is admitted.
   */
  read<T>(task: Task<T>, options?: RunOptions): Promise<T> {
    warnIfDiagnosing('ReadWriteLock.read', options, 'waitTimeout runTimeout signal timeout');
    return this.#shares.runner.run('read', task, options);
  }

  /**
   * Runs `task` as the only holder of the lock, and returns the task's result.
   *
   * The task starts once every reader and writer that asked earlier has finished. If there is no need to
   * wait, `task` may be called synchronously, before this method returns. `timeout` works as it does for
   * {@link ReadWriteLock.read}.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A task that has not started never runs. A
   * running task has its signal aborted, and keeps the lock until it returns. So the write may still take
   * effect after the call has rejected.
   *
   * @throws {@link StoppedError} if the lock is disposed before the task is admitted.
   */
  write<T>(task: Task<T>, options?: RunOptions): Promise<T> {
    warnIfDiagnosing('ReadWriteLock.write', options, 'waitTimeout runTimeout signal timeout');
    return this.#shares.runner.run('write', task, options, ALL);
  }

  /**
   * Returns a snapshot that says how many readers hold the lock, whether a writer holds it, how many
   * callers are waiting, and how many calls were rejected because of `maxWaiting`.
   */
  stats(): { readers: number; writing: boolean; waiting: number; refused: number } {
    const { used, waiters, runner } = this.#shares;
    return {
      readers: used === ALL ? 0 : used,
      writing: used === ALL,
      waiting: waiters.size,
      refused: runner.refused,
    };
  }

  /**
   * Rejects the waiting callers, and all later calls, with {@link StoppedError}.
   *
   * Running tasks are neither aborted nor awaited.
   */
  [Symbol.dispose](): void {
    this.#shares.dispose();
  }
}
