// An AsyncLazy has at most one job at a time: a run of the factory, or the disposal of a value.
//
// Invariants:
// - The factory starts only when no earlier run and no disposal is in progress.
// - Each value is disposed once. If a reset comes while the factory is running, that is as soon as the value arrives.
// - No caller gets a value from a run that began before the latest reset.
import { checkFlag, checkFunction, labelOf, nameIn } from '../core/arguments.js';
import { abortError, type Failure } from '../core/failure.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import { type NameOptions, rejectIfCannotStart, type WaitOptions } from '../core/options.js';
import { type CallerContext, captureContext } from '../core/platform/async-context.js';
import type { Task } from '../core/run/context.js';
import { dispose } from '../core/run/dispose.js';
import { Job } from '../core/run/job.js';
import { disposedError } from '../core/run/shutdown.js';
import { rejected, resolved } from '../core/schedule/time-slice.js';
import { tag } from '../core/tag.js';
import type { Resource } from '../core/wait/resource.js';
import { WaitQueue } from '../core/wait/wait-queue.js';

/**
 * The state of an {@link AsyncLazy}.
 *
 * - `'idle'`: there is no value, because `get` has not been called since the start or since a `reset`.
 * - `'pending'`: the factory is running.
 * - `'ready'`: the value is available.
 * - `'failed'`: the factory's latest run threw.
 * - `'disposed'`: the `AsyncLazy` has been disposed.
 */
export type LazyState = 'idle' | 'pending' | 'ready' | 'failed' | 'disposed';

/** The options of an {@link AsyncLazy}. */
export interface AsyncLazyOptions extends NameOptions {
  /**
   * Whether to remember a failure of the factory.
   *
   * If this is `true`, every later `get` rejects with the same error until you call `reset`. Otherwise the
   * next `get` runs the factory again.
   *
   * @defaultValue `false`
   */
  cacheFailure?: boolean | undefined;
}

/**
 * A value that is created asynchronously on first use, and then kept.
 *
 * Callers that ask for the value at the same time share one run of the factory. If the factory fails, those
 * callers all get its error, and the next `get` tries again.
 *
 * @example
 * ```ts
 * import { AsyncLazy } from 'millrace';
 *
 * let loads = 0;
 * await using config = new AsyncLazy(async () => ({ load: ++loads }));
 * console.log(config.state); // → idle
 * console.log(await Promise.all([config.get(), config.get()])); // → [ { load: 1 }, { load: 1 } ]
 * console.log(config.state); // → ready
 * ```
 */
export class AsyncLazy<T> implements AsyncDisposable {
  readonly #resource: Resource;
  readonly #factory: Task<T>;
  readonly #cacheFailure: boolean;
  /** The callers of `get`. The payload of a waiter is its caller's async context, in which a job for it runs. */
  readonly #getters = new WaitQueue<CallerContext>();
  /** The callers of `reset` and of disposal. They wait until the old run has ended and its value has been disposed. */
  readonly #resetters = new WaitQueue<CallerContext>();
  #state: LazyState = 'idle';
  /** The value in the state 'ready', and the error in the state 'failed'. */
  #result: unknown;
  /** The factory's run, or a disposal. */
  #job: Job | undefined;

  /**
   * Creates a lazy value, without running `factory` yet.
   *
   * The factory sees the `AsyncLocalStorage` store of the first caller of `get`, but its signal does not
   * follow any caller's signal. The signal aborts only if `reset` or disposal happens while the factory is
   * running. So if the factory opens something that must be closed later, return a disposable value.
   */
  constructor(factory: Task<T>, options?: AsyncLazyOptions) {
    warnOfMistakes('new AsyncLazy', options, 'cacheFailure name');
    this.#factory = checkFunction('factory', factory);
    this.#resource = {
      label: labelOf(nameIn(options), 'AsyncLazy'),
      describe: () => `${this.#state}, ${this.stats().waiting} waiting`,
      spareCapacity: () => 0,
    };
    this.#cacheFailure = checkFlag('cacheFailure', options?.cacheFailure, false);
  }

  static {
    tag(this, 'AsyncLazy');
  }

  /** The current state. {@link LazyState} explains each value. */
  get state(): 'idle' | 'pending' | 'ready' | 'failed' | 'disposed' {
    return this.#state;
  }

  /**
   * Returns the value, and runs the factory first if there is no value yet.
   *
   * With `timeout: 0`, the call never starts the factory. It rejects with {@link TimeoutError} instead of
   * waiting for a value.
   *
   * Cancel safety: an abort or a timeout rejects only this call. The factory keeps running even if no caller
   * is left, and its value is kept for the next `get`.
   *
   * @throws The factory's error, if the factory fails.
   * @throws {@link StoppedError} if the `AsyncLazy` is disposed before the value is ready.
   */
  get(options?: WaitOptions): Promise<T> {
    warnIfDiagnosing('AsyncLazy.get', options, 'signal timeout');
    const resource = this.#resource;
    const refused = rejectIfCannotStart(resource, 'get', options);
    if (refused !== undefined) return refused;
    if (this.#state === 'ready') return resolved(resource, 'get', this.#result as T);
    if (this.#state === 'disposed') return rejected(resource, 'get', disposedError(resource, 'get'));
    if (this.#state === 'failed' && this.#cacheFailure) return rejected(resource, 'get', this.#result);
    const result = this.#getters.park<T>(resource, 'get', captureContext(), options);
    this.#serveWaiters(undefined);
    return result;
  }

  /**
   * Forgets the value or the failure, so that the next `get` runs the factory again.
   *
   * The old value is disposed, if it is disposable. If the factory is running, its signal is aborted, any
   * value that it still returns is disposed, and the waiting callers get the value of a new run.
   *
   * The promise resolves once the old run has ended and the old value has been disposed. This method takes no
   * `signal` or `timeout`. Wrap the call in {@link withTimeout} if you need to stop waiting.
   *
   * @throws The error from disposing the old value, if that fails.
   * @throws {@link StoppedError} if the `AsyncLazy` has been disposed.
   *
   * @example
   * ```ts
   * import { AsyncLazy } from 'millrace';
   *
   * let logins = 0;
   * await using token = new AsyncLazy(async () => `token ${++logins}`);
   * console.log(await token.get()); // → token 1
   * await token.reset();
   * console.log(await token.get()); // → token 2
   * ```
   */
  reset(): Promise<void> {
    if (this.#state === 'disposed')
      return rejected(this.#resource, 'reset', disposedError(this.#resource, 'reset'));
    return this.#discardValue('reset', 'idle');
  }

  /**
   * Disposes the value, if it is disposable, and rejects waiting and later calls with {@link StoppedError}.
   *
   * If the factory is running, its signal is aborted. Disposal then waits for the factory, and disposes any
   * value that it still returns.
   */
  [Symbol.asyncDispose](): Promise<void> {
    this.#getters.failAll(() => disposedError(this.#resource, 'get'));
    return this.#discardValue('dispose', 'disposed');
  }

  /** Returns a snapshot of the state, and of how many callers are waiting for `get`, `reset` or disposal. */
  stats(): { state: LazyState; waiting: number } {
    return { state: this.#state, waiting: this.#getters.size + this.#resetters.size };
  }

  #discardValue(operation: string, nextState: LazyState): Promise<void> {
    const [state, value] = [this.#state, this.#result];
    this.#state = nextState;
    this.#result = undefined;
    const discarded = this.#resetters.park<void>(this.#resource, operation, captureContext());
    if (state === 'ready') this.#dispose(value);
    else if (state === 'pending') this.#job?.abort(abortError(`${operation} on ${this.#resource.label}`));
    else this.#serveWaiters(undefined);
    return discarded;
  }

  /** If no job is in progress, this answers the resets, and starts the factory if a `get` is waiting. */
  #serveWaiters(disposalFailure: Failure | undefined): void {
    if (this.#job !== undefined) return;
    if (disposalFailure === undefined) this.#resetters.grantAll();
    else this.#resetters.failAll(() => disposalFailure.error);
    if (this.#getters.first !== undefined) this.#runFactory(this.#getters.first.payload);
  }

  #runFactory(caller: CallerContext): void {
    this.#state = 'pending';
    this.#result = undefined;
    const job = (this.#job = new Job(this.#resource, undefined, 1, caller));
    job.launch(this.#factory, {
      returned: (value) => {
        this.#job = undefined;
        if (job.abortedWith !== undefined) return this.#dispose(value);
        this.#state = 'ready';
        this.#result = value;
        this.#getters.grantAll(value);
      },
      threw: (error) => {
        this.#job = undefined;
        if (job.abortedWith !== undefined) return this.#serveWaiters(undefined);
        this.#state = 'failed';
        this.#result = error;
        this.#getters.failAll(() => error);
      },
    });
  }

  #dispose(value: unknown): void {
    const ended = (failure?: Failure): void => {
      this.#job = undefined;
      this.#serveWaiters(failure);
    };
    this.#job = new Job(this.#resource, undefined, 1, this.#resetters.first?.payload);
    this.#job.launch(() => dispose(value), { returned: () => ended(), threw: (error) => ended({ error }) });
  }
}
