import { labelOf, nameIn, plural } from '../core/arguments.js';
import type { Task } from '../core/context.js';
import type { NameOptions, WaitOptions } from '../core/options.js';
import { tag } from '../core/tag.js';
import { Admission } from './admission.js';

/** A reader takes one permit and a writer all of them, so serving in order starves neither. */
const ALL = 2 ** 30 - 1;

class Shares extends Admission {
  override describe(): string {
    return `held by ${this.used === ALL ? 'a writer' : plural(this.used, 'reader')}, ${this.waiters.size} waiting`;
  }
}

/** Lets in many readers or one writer, in order of arrival. It is not reentrant, not even for a read within a read. */
export class ReadWriteLock implements Disposable {
  readonly #shares: Shares;

  constructor(options?: NameOptions) {
    this.#shares = new Shares(labelOf(nameIn(options), 'ReadWriteLock'), ALL);
  }

  static {
    tag(this, 'ReadWriteLock');
  }

  /**
   * Runs `task` beside other readers, after every writer that came first.
   *
   * Cancel safety: the caller is rejected at once. A running task keeps its share until it returns.
   */
  read<T>(task: Task<T>, options?: WaitOptions): Promise<T> {
    return this.#shares.run('read', task, options, undefined);
  }

  /**
   * Runs `task` alone, after everyone who came first.
   *
   * Cancel safety: the caller is rejected at once. A running task keeps the lock until it returns.
   */
  write<T>(task: Task<T>, options?: WaitOptions): Promise<T> {
    return this.#shares.run('write', task, options, ALL);
  }

  /** A snapshot of the holders and the blocked callers. */
  stats(): { readers: number; writing: boolean; waiting: number } {
    const { used, waiters } = this.#shares;
    return { readers: used === ALL ? 0 : used, writing: used === ALL, waiting: waiters.size };
  }

  /** Rejects waiters and later calls with `StoppedError`. Running tasks finish. */
  [Symbol.dispose](): void {
    this.#shares.dispose();
  }
}
