import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
} from '../../core/arguments.js';
import type { Task, TaskContext } from '../../core/context.js';
import { dispose } from '../../core/dispose.js';
import type { NameOptions, RunOptions, WaitOptions } from '../../core/options.js';
import type { StopOptions } from '../../core/shutdown.js';
import { tag } from '../../core/tag.js';
import type { Lease } from './lease.js';
import { Lender } from './lender.js';

/** Options of a `Pool`. */
export interface PoolOptions<R> extends NameOptions {
  /** The most resources that exist, counting those being made or destroyed. 10 by default. */
  max?: number | undefined;
  /** How many to keep ready, 0 by default. After a failed creation it makes no more for this until one succeeds. */
  min?: number | undefined;
  /** Milliseconds after which an unused resource beyond `min` is destroyed. By default, never. */
  idleTimeout?: number | undefined;
  /**
   * Asked before each reuse. A resource for which it gives `false`, or throws, is destroyed, and the caller gets another.
   * To return nothing is to pass it.
   */
  validate?:
    ((resource: R, context: TaskContext) => boolean | void | PromiseLike<boolean | void>) | undefined;
  /** Runs exactly once for each resource, and is awaited. By default it disposes the resource, if that is disposable. */
  destroy?: ((resource: R) => unknown) | undefined;
  /**
   * Gets each failure that has no caller: of `destroy` or `validate`, of a creation that nobody waits for, and of a task
   * whose caller has left. Without it, one of `destroy` fails `stop` or is an unhandled rejection, and the rest are dropped.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of a `Pool`. */
export interface PoolStats {
  /** `'draining'` and `'aborting'` last from `stop` until every resource has been destroyed. */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** Resources that count against `max`: also those being made, validated or destroyed. */
  size: number;
  /** Resources that nobody uses. */
  idle: number;
  /** Resources that a lease or a task holds. */
  leased: number;
  /** Callers that wait for a resource. */
  waiting: number;
}

/** Lends resources to one holder at a time, and makes them as they are needed. */
export class Pool<R> implements AsyncDisposable {
  readonly #lender: Lender<R>;

  /**
   * `create` serves whichever caller is first when it is done. Its `signal` aborts only when the pool stops.
   * It runs in the async context in which the pool was made, as `validate` and `destroy` do.
   */
  constructor(create: Task<R>, options?: PoolOptions<R>) {
    const label = labelOf(nameIn(options), 'Pool');
    const max = checkCount('max', orDefault(options?.max, 10), 1);
    const min = checkCount('min', orDefault(options?.min, 0), 0);
    if (min > max || min === Infinity)
      throw new RangeError(`min must be finite and at most max, ${max}, got ${min}`);
    this.#lender = new Lender({
      label,
      create: checkFunction('create', create),
      max,
      min,
      idleTimeout: checkDuration('idleTimeout', orDefault(options?.idleTimeout, Infinity)),
      validate: checkCallback('validate', options?.validate),
      destroy: checkCallback('destroy', options?.destroy) ?? dispose,
      onError: checkCallback('onError', options?.onError),
    });
  }

  static {
    tag(this, 'Pool');
  }

  /** Settles once the pool has stopped and its resources are destroyed, as `stop` does. */
  get completion(): Promise<void> {
    return this.#lender.shutdown.completion.promise;
  }

  /**
   * Waits for a resource. If making one fails, the first caller in line gets that error.
   *
   * Cancel safety: if it rejects, nothing is held, and a resource being made goes to the next caller.
   * If it resolves, the lease is yours to release, even when the signal has aborted since.
   */
  acquire(options?: WaitOptions): Promise<Lease<R>> {
    return this.#lender.acquire(options);
  }

  /**
   * Holds a resource for as long as `task` runs. It goes back to the pool even if `task` throws.
   *
   * Cancel safety: the caller is rejected at once. A task that has not started never does.
   * A running one has its signal aborted, and keeps its resource until it returns.
   */
  run<T>(task: (resource: R, context: TaskContext) => T | PromiseLike<T>, options?: RunOptions): Promise<T> {
    return this.#lender.run(task, options);
  }

  /**
   * Refuses later calls with `StoppedError`, and resolves once every lease has ended and every resource is destroyed.
   * An abort rejects the callers that wait and aborts the running tasks, and still waits for the leases.
   */
  stop(options?: StopOptions): Promise<void> {
    return this.#lender.shutdown.stop(options);
  }

  /** A snapshot of the resources and the blocked callers. */
  stats(): PoolStats {
    const { shutdown, stock, waiters } = this.#lender;
    return {
      state: shutdown.phase,
      size: stock.size,
      idle: stock.idle,
      leased: stock.lent,
      waiting: waiters.size,
    };
  }

  /** The same as `stop()`: it drains. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
