// Invariants:
// - The result settles only after the body, every task and every disposal have returned.
// - The first failure, or the caller's abort, decides the result. `cancel` aborts the tasks and decides nothing.
// - No task starts once the scope is aborted, and none once its cleanup has begun.
import { captureContext } from '../../core/platform/async-context.js';
import { checkCallback, checkFunction, labelOf, nameIn, plural, wrongType } from '../../core/arguments.js';
import { rejected, soon } from '../../core/schedule/time-slice.js';
import { Context, type Task, type TaskContext } from '../../core/run/context.js';
import { watchCrash } from '../../core/run/crash.js';
import { dispose, isDisposable } from '../../core/run/dispose.js';
import { codedError, StoppedError } from '../../core/errors.js';
import { extend } from '../../core/extend.js';
import {
  abortError,
  isCancellation,
  type ErrorHandler,
  type Failure,
  ignore,
  notify,
  reasonOf,
} from '../../core/failure.js';
import { Job, mayNest } from '../../core/run/job.js';
import { checkMayStart, checkWaitOptions, type NameOptions, type WaitOptions } from '../../core/options.js';
import type { Resource } from '../../core/hooks.js';
import { callName, guard, listener, Waiter } from '../../core/wait/waiter.js';

/** The argument that {@link Scope.start} passes to its task. */
export interface StartContext<T> extends TaskContext {
  /**
   * Reports that the task is ready. The call of `start` resolves with `value`, and the task keeps running.
   * Only the first call of `ready` counts.
   */
  readonly ready: (value: T) => void;
}

/**
 * The owner of a group of tasks and resources, which {@link scope} passes to its body.
 *
 * Its functions are bound, so you can destructure them.
 */
export interface Scope {
  /**
   * Aborts when the body or a task fails, when `cancel` is called, or when the `signal` or `timeout` given to
   * {@link scope} fires. Pass it to whatever the body itself waits for.
   */
  readonly signal: AbortSignal;
  /**
   * Starts a task that the scope will wait for, and returns a promise of its result.
   *
   * You do not have to await the promise. If the task fails, the scope fails, even if you catch the promise's
   * rejection. So catch an expected error inside the task.
   *
   * If the scope is already aborted, the task is never called and the promise rejects with the abort's
   * reason. So start the work inside the task: with `spawn(() => promise)`, nothing would handle a rejection
   * of `promise`.
   *
   * A task that awaits a `run` method, {@link withTimeout}, {@link waitUntil} or {@link outcome} can return
   * while the inner function is still running, because those calls give up at once on an abort. The scope
   * does not wait for that inner function.
   *
   * @throws A {@link StoppedError} if the scope has ended or is disposing its resources.
   *
   * @example
   * ```ts
   * import { scope, sleep } from 'millrace';
   *
   * try {
   *   await scope((s) => {
   *     void s.spawn(({ signal }) => sleep(60_000, { signal }).finally(() => console.log('aborted')));
   *     void s.spawn(() => Promise.reject(new Error('disk full')));
   *   });
   * } catch (error) {
   *   console.log((error as Error).message);
   * }
   * // → aborted
   * // → disk full
   * ```
   */
  readonly spawn: <T>(task: Task<T>) => Promise<T>;
  /**
   * Starts a long-running task, such as a server, and waits until the task calls `ready`.
   *
   * It resolves with the value given to `ready`. TypeScript cannot infer that value's type, so state it, as
   * in `start<number>(…)`. `options` apply only to the wait for `ready`. After that, the task is like one
   * started by {@link Scope.spawn}.
   *
   * Cancel safety: the call rejects at once, and the task's signal aborts. The scope still waits for the task
   * to return.
   *
   * @throws The task's own error, if it fails before it calls `ready`. That error also fails the scope.
   * @throws A {@link MillraceError} with the code `ERR_NEVER_READY` if the task returns without calling
   * `ready`.
   *
   * @example
   * ```ts
   * import { scope, sleep } from 'millrace';
   *
   * await scope(async (s) => {
   *   const port = await s.start<number>(async ({ signal, ready }) => {
   *     ready(8080);
   *     await sleep(Infinity, { signal }).finally(() => console.log('server closed'));
   *   });
   *   console.log(port); // → 8080
   *   s.cancel(); // → server closed
   * });
   * ```
   */
  readonly start: <T = void>(
    task: (context: StartContext<T>) => unknown,
    options?: WaitOptions,
  ) => Promise<T>;
  /**
   * Makes the scope responsible for disposing `resource`, and returns the resource.
   *
   * Resources are disposed in reverse order, after the body and all tasks have returned. If a disposal
   * throws, or an owned actor stops because it crashed, the scope fails.
   *
   * Disposing an actor or a queue drains it, even if the scope was aborted. To keep that drain short, pass
   * the scope's `signal` to each call that you make on it. Or own a disposable that calls
   * `stop({ gracePeriod })` instead.
   *
   * @throws A {@link StoppedError} if the scope has ended. The resource is not disposed in that case.
   * @throws A `TypeError` if the resource has neither `Symbol.dispose` nor `Symbol.asyncDispose`.
   *
   * @example
   * ```ts
   * import { scope } from 'millrace';
   *
   * const open = (name: string) => ({ [Symbol.dispose]: () => console.log(name, 'closed') });
   *
   * await scope((s) => {
   *   s.own(open('database'));
   *   s.own(open('cache'));
   * });
   * // → cache closed
   * // → database closed
   * ```
   */
  readonly own: <R extends Disposable | AsyncDisposable>(resource: R) => R;
  /**
   * Aborts the scope's signal and its running tasks, without making the scope fail.
   *
   * The scope resolves with the body's result. If the abort interrupts the body itself, the scope resolves
   * with `undefined`, whatever the body's return type says.
   *
   * The signal of a task that has already returned is not aborted, so the winner of a race can still read its
   * response. To stop such a response too, pass the scope's `signal` to `fetch`, or abort the `signal` that
   * you gave to {@link scope}.
   *
   * @example
   * ```ts
   * import { scope, sleep, type TaskContext } from 'millrace';
   *
   * const primary = ({ signal }: TaskContext) => sleep(60_000, { signal }).then(() => 'primary');
   * const mirror = async () => 'mirror';
   *
   * const winner = await scope(async (s) => {
   *   const first = await Promise.race([s.spawn(primary), s.spawn(mirror)]);
   *   s.cancel();
   *   return first;
   * });
   * console.log(winner); // → mirror
   * ```
   */
  readonly cancel: (reason?: unknown) => void;
}

/**
 * The options of {@link scope}.
 *
 * `signal` and `timeout` abort the tasks and make the scope reject. They do not interrupt the disposal of the
 * scope's resources. An abort that arrives during the disposal does not fail the scope, but it still stops
 * what the tasks left open, such as a response's body.
 */
export interface ScopeOptions extends WaitOptions, NameOptions {
  /**
   * Called with each failure after the first, since the scope can reject with only one error. A task that
   * just rethrows its abort does not count as a failure. Without this option, later failures are discarded.
   */
  onSuppressed?: ((error: unknown) => void) | undefined;
}

const SIGNAL_OF = Symbol('signal of');
const SIGNAL: PropertyDescriptor = {
  get(this: { [SIGNAL_OF]: () => AbortSignal }) {
    return this[SIGNAL_OF]();
  },
  enumerable: true,
  configurable: true,
};

/** Gives `members` the context's signal, made on first use. A getter in a literal would cost more than the rest of a scope. */
function withSignal<T extends object>(context: Context, members: T): T & TaskContext {
  Object.defineProperty(members, SIGNAL_OF, { value: () => context.signal, configurable: true });
  return Object.defineProperty(members, 'signal', SIGNAL) as T & TaskContext;
}

class ScopeState implements Resource {
  readonly label: string;
  readonly #onSuppressed: ErrorHandler | undefined;
  readonly #context: Context;
  /** What the signals of tasks that have returned follow. `cancel` spares them, as it does the winner of a race. */
  readonly #results: Context;
  readonly #jobs = new Set<Job>();
  readonly #owned: unknown[] = [];
  readonly #crashWatches: (Waiter | undefined)[] = [];
  /** A task's error comes round again when the body awaits that task. */
  #seen: Set<unknown> | undefined;
  readonly #caller = new Waiter(this, '', undefined);
  /** Whoever spawns a task need not await it, so to the deadlock detector that wait is on no job. */
  readonly #spawner: Resource;
  /** The cleanup runs in this context, and not in that of whichever task ended last. */
  readonly #opener = captureContext();
  readonly #signal: AbortSignal | undefined;
  #guard: Waiter | undefined;
  #phase: 'open' | 'cleaning' | 'ended' = 'open';
  #value: unknown;
  #failure: Failure | undefined;

  constructor(options: ScopeOptions | undefined) {
    this.label = labelOf(nameIn(options), 'scope');
    this.#spawner = { label: this.label, parent: this };
    this.#onSuppressed = checkCallback('onSuppressed', options?.onSuppressed);
    this.#signal = options?.signal;
    this.#context = new Context(this.#signal);
    this.#results = new Context(this.#signal);
  }

  run<T>(body: (scope: Scope) => unknown, options: WaitOptions | undefined): Promise<T> {
    const scope = withSignal<Omit<Scope, 'signal'>>(this.#context, {
      spawn: (task) => this.#spawn('spawn', task, undefined),
      start: (task, startOptions) => this.#spawn('start', task, startOptions),
      own: (resource) => this.#own(resource),
      cancel: (reason) =>
        this.#abort(reason === undefined ? abortError(`${this.label} was cancelled`) : reason),
    });
    const result = this.#caller.wait<T>();
    this.#guard =
      options &&
      guard(this, options, (reason) => {
        this.#failure ??= { error: reason };
        this.#abortAll(reason);
      });
    this.#launch(
      new Job(this),
      () => body(scope),
      (value) => (this.#value = value),
      ignore,
    );
    return result;
  }

  describe(): string {
    return this.#phase === 'open' ? `${plural(this.#jobs.size, 'task')} running` : 'cleaning up';
  }

  spareCapacity(): number {
    return 0;
  }

  #spawn<T>(
    operation: 'spawn' | 'start',
    task: (context: never) => unknown,
    options: WaitOptions | undefined,
  ): Promise<T> {
    try {
      checkFunction('task', task);
      checkWaitOptions(options);
    } catch (error) {
      return rejected(this.#spawner, operation, error);
    }

    const job = new Job(this, this.#results);
    const waiter = new Waiter(
      operation === 'start' ? this.#starterOf(job) : this.#spawner,
      operation,
      undefined,
    );
    const refusal = this.#refusal(operation, options?.signal);
    const result = waiter.wait<T>(refusal === undefined ? options : undefined);
    // The scope reports a task's failure, so its result need not be awaited.
    result.catch(ignore);
    const fail = (error: unknown): void => waiter.fail(error);
    if (refusal !== undefined) fail(refusal.error);
    else if (operation === 'spawn') this.#launch(job, task as Task<T>, (value) => waiter.grant(value), fail);
    else this.#launchService(job, task as (context: StartContext<T>) => unknown, waiter);
    return result;
  }

  #starterOf(job: Job): Resource {
    return extend(this.#spawner, {
      withdrawn: () => job.abort(abortError(`start on ${this.label} was given up`)),
    });
  }

  #refusal(operation: string, signal: AbortSignal | undefined): Failure | undefined {
    if (signal?.aborted) return { error: reasonOf(signal) };
    return this.#phase === 'open'
      ? Context.abortedWith(this.#context)
      : { error: this.#endedError(operation) };
  }

  #launchService<T>(job: Job, task: (context: StartContext<T>) => unknown, waiter: Waiter): void {
    const context = withSignal(job.context, { ready: (value: T) => waiter.grant(value) });
    const neverReady = (): void => {
      if (!waiter.pending) return;
      const error = codedError(
        'ERR_NEVER_READY',
        `${callName(this, 'start')} failed because its task ended without calling ready`,
      );
      waiter.fail(job.abortedWith === undefined ? error : job.abortedWith.error);
    };
    this.#launch(
      job,
      () => task(context),
      neverReady,
      (error) => waiter.fail(error),
    );
  }

  #launch(job: Job, task: Task<unknown>, onValue: (value: unknown) => void, onError: ErrorHandler): void {
    const failed = (error: unknown): void => {
      onError(error);
      if (job.abortedWith === undefined || !isCancellation(error, job.abortedWith.error)) this.#fail(error);
    };
    const result = listener(this, '', undefined, onValue, failed);
    const ended = (): void => {
      this.#jobs.delete(job);
      // Not at once, so that whoever awaits the last task can still spawn the next.
      if (this.#jobs.size === 0)
        soon(this.#spawner, 'end', () => void this.#opener.runInAsyncScope(() => this.#cleanUp(), undefined));
    };
    this.#jobs.add(job);
    if (mayNest()) return job.run(task, result, ended);
    const unlessAborted: Task<unknown> = (context) => {
      Context.throwIfAborted(job.context);
      return task(context);
    };
    soon(this.#spawner, 'spawn', () => job.run(unlessAborted, result, ended));
  }

  #own<R>(resource: R): R {
    if (!isDisposable(resource)) throw wrongType('resource', 'disposable', resource);
    if (this.#phase === 'ended') throw this.#endedError('own');
    this.#owned.push(resource);
    const crashed = (error: unknown): void =>
      this.#opener.runInAsyncScope(() => this.#fail(error), undefined);
    this.#crashWatches.push(watchCrash(this, resource, crashed));
    return resource;
  }

  #fail(error: unknown): void {
    const first = this.#failure;
    if (this.#seen?.has(error)) return;
    (this.#seen ??= new Set()).add(error);
    if (first === undefined) {
      this.#failure = { error };
      this.#abortAll(abortError(`${this.label} failed`, this.#failure));
    } else if (this.#onSuppressed !== undefined && !isCancellation(error, first.error)) {
      notify(this.#onSuppressed, error, undefined);
    }
  }

  #abort(reason: unknown): void {
    if (Context.abortedWith(this.#context) !== undefined) return;
    Context.abort(this.#context, reason);
    for (const job of this.#jobs) job.abort(reason);
  }

  #abortAll(reason: unknown): void {
    this.#abort(reason);
    Context.abort(this.#results, reason);
  }

  async #cleanUp(): Promise<void> {
    if (this.#jobs.size > 0 || this.#phase !== 'open') return;
    this.#phase = 'cleaning';
    this.#guard?.discard();
    const resultsGuard = this.#owned.length > 0 ? this.#guardResults() : undefined;
    while (this.#owned.length > 0)
      await dispose(this.#owned.pop()).catch((error: unknown) => this.#fail(error));
    resultsGuard?.discard();
    this.#phase = 'ended';
    for (const watch of this.#crashWatches.splice(0)) watch?.discard();
    if (this.#failure === undefined) this.#caller.grant(this.#value);
    else this.#caller.fail(this.#failure.error);
    Context.release(this.#context);
    Context.release(this.#results);
  }

  /** The caller's abort spares the cleanup, and still reaches what the tasks left open. */
  #guardResults(): Waiter | undefined {
    const signal = this.#signal;
    if (signal === undefined || signal.aborted) return undefined;
    return guard(this, { signal }, (reason) => Context.abort(this.#results, reason));
  }

  #endedError(operation: string): StoppedError {
    return new StoppedError(`${callName(this, operation)} failed because it has ended`);
  }
}

/**
 * Runs `body` with a {@link Scope}, and finishes only when every task started in that scope has finished.
 *
 * Once the body and the tasks have returned, the scope disposes the resources that it owns, and resolves with
 * the body's result. If the body or a task fails, the scope aborts the other tasks, waits for them, disposes
 * the resources, and rejects with that first error.
 *
 * Returning from the body does not abort the tasks. If a task would run for ever, call {@link Scope.cancel}
 * before you return.
 *
 * Cancel safety: an abort or a timeout aborts the tasks. The call rejects only after they have returned and
 * the resources have been disposed, so a task that ignores its signal delays the rejection.
 *
 * @example
 * ```ts
 * import { scope, sleep } from 'millrace';
 *
 * const saved: string[] = [];
 * await scope((s) => {
 *   for (const file of ['a.txt', 'b.txt']) {
 *     void s.spawn(async ({ signal }) => {
 *       await sleep(10, { signal });
 *       saved.push(file);
 *     });
 *   }
 * });
 * console.log(saved.length); // → 2
 * ```
 */
export function scope<T>(body: (scope: Scope) => T | PromiseLike<T>, options?: ScopeOptions): Promise<T> {
  try {
    checkFunction('body', body);
    const nursery = new ScopeState(options);
    checkMayStart(options);
    return nursery.run(body, options);
  } catch (error) {
    return rejected({ label: 'scope' }, '', error);
  }
}
