import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
} from '../../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../../core/mistakes.js';
import type { MaxWaitingOptions, NameOptions, RunOptions, WaitOptions } from '../../core/options.js';
import type { Task, TaskContext } from '../../core/run/context.js';
import { dispose } from '../../core/run/dispose.js';
import { ErrorSink } from '../../core/run/error-sink.js';
import type { StopOptions } from '../../core/run/shutdown.js';
import { tag } from '../../core/tag.js';
import type { Lease } from './lease.js';
import { PoolState } from './pool-state.js';
import type { PoolSettings } from './resources.js';

const POOL_OPTIONS = 'max min idleTimeout createTimeout maxWaiting validate destroy onError name';

// A program may pass an existing function as `destroy`, such as `close(connection, force?: boolean)`. Its second
// parameter is not a context, so it needs a type of its own. But in a union of two plain function types, TypeScript
// would no longer infer the parameter of `(connection) => …`. It infers nothing from a type with a generic and a
// non-generic signature, so with the second signature here, it infers from the other member of the union.
/** A function that needs only the resource. */
interface TakesResource<R> {
  (resource: R): unknown;
  <_>(resource: R): unknown;
}

/** The options of a {@link Pool}. */
export interface PoolOptions<R> extends NameOptions, MaxWaitingOptions {
  /**
   * The most resources that may exist at once, including those that are being created or destroyed.
   *
   * @defaultValue 10
   */
  max?: number | undefined;
  /**
   * The number of resources to keep even when nobody needs them. It must be finite, and at most `max`.
   *
   * The pool starts to create them as soon as it has been constructed. If a creation fails, the pool stops
   * creating resources in advance until another creation has succeeded.
   *
   * @defaultValue 0
   */
  min?: number | undefined;
  /**
   * How long a resource may stay unused before it is destroyed, in milliseconds.
   *
   * The pool always keeps `min` resources. It lends the most recently returned resource first, so that the
   * surplus stays unused and can expire.
   *
   * @defaultValue Unused resources are kept until the pool stops.
   */
  idleTimeout?: number | undefined;
  /**
   * The time limit for each call of `create` or `validate`, in milliseconds. When it passes, the function's
   * signal aborts with a {@link TimeoutError}, and the pool treats the function as having thrown that error.
   *
   * The function counts against `max` until it has really returned, so pass its signal to whatever it waits
   * for. A resource that is created or validated too late is destroyed.
   *
   * @defaultValue No limit.
   */
  createTimeout?: number | undefined;
  /**
   * The most callers that may wait for a resource. Once this many are waiting, another call that would have
   * to wait is rejected at once with an {@link OverflowError}, and is counted in `stats().refused`.
   *
   * A caller that waits for `create` or `validate` counts too. So allow at least `max` callers if an empty
   * pool should accept a burst of that size. With 0, a call is rejected if every resource is in use. One
   * caller at a time may still wait for `create` or `validate`, because otherwise the pool could never fill.
   *
   * @defaultValue `Infinity`
   */
  maxWaiting?: number | undefined;
  /**
   * Checks an idle resource before it is lent. It may be async.
   *
   * If this function returns `false` or throws, the resource is destroyed and the caller gets another one. If
   * it returns `true` or nothing, the resource is lent.
   *
   * A check that hangs keeps its resource counted against `max`, and a caller's timeout does not abort the
   * check. So set `createTimeout` if the check could hang.
   */
  validate?:
    ((resource: R, context: TaskContext) => boolean | void | PromiseLike<boolean | void>) | undefined;
  /**
   * Closes a resource. It is called exactly once for each resource, and is awaited.
   *
   * The context's signal aborts when a `stop` aborts, and is already aborted for a resource that is destroyed
   * after that. Use it to cut a graceful close short, but still close the resource. An error that only passes
   * on this abort is ignored.
   *
   * @defaultValue The resource is disposed, if it is disposable.
   */
  destroy?: ((resource: R, context: TaskContext) => unknown) | TakesResource<R> | undefined;
  /**
   * Receives the errors that no caller is waiting for.
   *
   * These are errors from `destroy` and `validate`, from a creation when no caller is waiting, and from a
   * task whose caller has given up.
   *
   * Without `onError`, an error from `destroy` rejects `stop` if the pool is stopping, and otherwise becomes
   * an unhandled rejection. The other errors are ignored.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of a {@link Pool}, as returned by {@link Pool.stats}. */
export interface PoolStats {
  /** The state is `'draining'` or `'aborting'` from the call of `stop` until every resource is destroyed. */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** The number of resources, including those that are being created, validated or destroyed. */
  size: number;
  /** The number of resources that are waiting in the pool, unused. */
  idle: number;
  /** The number of resources that a lease or a task holds. */
  leased: number;
  /** The number of callers that are waiting for a resource. */
  waiting: number;
  /** The number of calls that have been rejected because of `maxWaiting`. */
  refused: number;
}

/**
 * Lends costly resources, such as connections, to one caller at a time.
 *
 * The pool creates resources as they are needed, up to `max`, and reuses them. When all of them are in use,
 * callers wait in order.
 *
 * A resource outlives its callers, so `create`, `validate` and `destroy` see the `AsyncLocalStorage` store in
 * which the pool was created, and never a caller's store. Create the pool outside any request.
 *
 * @example
 * ```ts
 * import { Pool } from 'millrace';
 *
 * let opened = 0;
 * const pool = new Pool(async () => ({ id: ++opened }), {
 *   max: 10,
 *   destroy: ({ id }) => console.log('closed', id),
 * });
 *
 * console.log(await pool.run((connection) => connection.id)); // → 1
 * console.log(await pool.run((connection) => connection.id)); // → 1
 * await pool.stop(); // → closed 1
 * ```
 */
export class Pool<R> implements AsyncDisposable {
  readonly #state: PoolState<R>;

  /**
   * Creates a pool that calls `create` whenever it needs another resource.
   *
   * A new resource goes to whichever caller is first in line when it is ready. If `create` fails, that caller
   * gets the error instead.
   *
   * A creation belongs to no particular caller, so its signal aborts only when the pool stops or
   * `createTimeout` passes, and never because a caller gave up. While the pool is below `max`, later callers
   * get a creation of their own. But a creation that hangs goes on counting against `max`, so set
   * `createTimeout` if `create` could hang.
   *
   * If a caller times out while it waits for a resource, and the most recent creation failed, that failure is
   * the `cause` of the caller's {@link TimeoutError}.
   */
  constructor(create: Task<R>, options?: PoolOptions<R>) {
    warnOfMistakes('new Pool', options, POOL_OPTIONS);
    const label = labelOf(nameIn(options), 'Pool');
    const max = checkCount('max', orDefault(options?.max, 10), 1);
    const min = checkCount('min', orDefault(options?.min, 0), 0);
    if (min > max || min === Infinity)
      throw new RangeError(`min must be finite and at most max, ${max}, got ${min}`);
    const settings: PoolSettings<R> = {
      label,
      create: checkFunction('create', create),
      max,
      min,
      idleTimeout: checkDuration('idleTimeout', orDefault(options?.idleTimeout, Infinity)),
      createTimeout: checkDuration('createTimeout', orDefault(options?.createTimeout, Infinity)),
      validate: checkCallback('validate', options?.validate),
      destroy: checkCallback('destroy', options?.destroy) ?? dispose,
      errors: new ErrorSink(checkCallback('onError', options?.onError)),
    };
    this.#state = new PoolState(settings, options);
  }

  static {
    tag(this, 'Pool');
  }

  /** A promise that settles once the pool has stopped and its resources are destroyed, as `stop` does. */
  get completion(): Promise<void> {
    return this.#state.shutdown.completion.promise;
  }

  /**
   * Waits for a resource, and returns a {@link Lease} on it.
   *
   * With `timeout: 0`, the call succeeds only if an idle resource can be lent at once. It does not create a
   * resource.
   *
   * Cancel safety: if the call rejects, it holds nothing, and a resource that was being created goes to the
   * next caller. If it resolves, you must release the lease, even if the signal has aborted in the meantime.
   *
   * @throws The error from `create`, if a creation fails while this caller is first in line.
   * @throws {@link OverflowError} if the call would have to wait, and `maxWaiting` callers are waiting.
   * @throws {@link StoppedError} if `stop` was called earlier, or if a `stop` aborts while the call is
   * waiting.
   *
   * @example
   * ```ts
   * import { Pool } from 'millrace';
   *
   * const connect = async () => ({ query: () => Promise.reject(new Error('connection lost')) });
   * await using pool = new Pool(connect, { destroy: () => console.log('closed') });
   *
   * using lease = await pool.acquire();
   * try {
   *   await lease.value.query();
   * } catch {
   *   lease.discard(); // → closed
   * }
   * ```
   */
  acquire(options?: WaitOptions): Promise<Lease<R>> {
    warnIfDiagnosing('Pool.acquire', options, 'signal timeout');
    return this.#state.acquire(options);
  }

  /**
   * Runs `task` with a resource, and returns the task's result.
   *
   * The resource goes back to the pool when the task returns or throws. It is destroyed instead in two cases:
   *
   * - The task has called `discard` on its context, to say that the resource is broken. The task can use the
   *   resource until it returns. After that, `discard` has no effect.
   * - The task throws after its signal has aborted, and so may have stopped in the middle of a transaction.
   *
   * `timeout` covers the wait and the task together. `waitTimeout` covers only the wait, including any wait
   * for `create` or `validate`, and `runTimeout` covers only the task. With `timeout: 0` or `waitTimeout: 0`,
   * the call is rejected unless an idle resource can be lent at once, and an empty pool stays empty. With
   * `timeout: 0`, the task then times out unless it finishes before the next timer fires.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A task that has not started never runs. A
   * running task has its signal aborted, and keeps its resource until it returns. So the task may still take
   * effect after the call has rejected.
   *
   * @throws The error from `create`, if a creation fails while this caller is first in line.
   * @throws {@link OverflowError} if the call would have to wait, and `maxWaiting` callers are waiting.
   * @throws {@link StoppedError} if `stop` was called earlier, or if a `stop` aborts before the task starts.
   *
   * @example
   * ```ts
   * import { Pool } from 'millrace';
   *
   * const connect = async () => ({ query: () => Promise.reject(new Error('connection lost')) });
   * await using pool = new Pool(connect, { destroy: () => console.log('closed') });
   *
   * await pool.run((connection, { discard }) => connection.query().catch(discard)); // → closed
   * ```
   */
  run<T>(
    task: (resource: R, context: TaskContext & { discard: () => void }) => T | PromiseLike<T>,
    options?: RunOptions,
  ): Promise<T> {
    warnIfDiagnosing('Pool.run', options, 'waitTimeout runTimeout signal timeout');
    return this.#state.run(task, options);
  }

  /**
   * Stops the pool, and resolves once every resource has been returned and destroyed.
   *
   * Later calls are rejected with {@link StoppedError}. By default the callers that are already waiting are
   * still served. With `mode: 'abort'`, they are rejected with `StoppedError`, and the signals of the running
   * tasks and of `destroy` are aborted. The pool never takes a resource away from its holder, so even an abort
   * waits for every lease to be released.
   *
   * This method takes no `signal` or `timeout`, because it has to see the work end. Pass a `gracePeriod` to
   * abort the work after a while, or wrap the call in {@link withTimeout} to stop waiting.
   *
   * @throws The first error from `destroy` during the stop, if there is no `onError`.
   */
  stop(options?: StopOptions): Promise<void> {
    warnOfMistakes('Pool.stop', options, 'mode gracePeriod');
    return this.#state.shutdown.stop(options);
  }

  /** Returns a snapshot of the resources and the waiting callers. */
  stats(): PoolStats {
    const { shutdown, resources, leased, waiters, runner } = this.#state;
    return {
      state: shutdown.phase,
      size: resources.size,
      idle: resources.idle,
      leased,
      waiting: waiters.size,
      refused: runner.refused,
    };
  }

  /** Calls {@link Pool.stop} with no options, so the waiting callers are still served. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }
}
