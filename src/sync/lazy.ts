// Invariants:
// - The factory starts only while no earlier run and no disposal is in progress.
// - A value is disposed once: when it is reset or disposed, or at once if that happened while it was being made.
// - No caller gets a value from a run that began before the latest reset.
import { type CallerContext, captureContext } from '../core/async-context.js';
import { checkFlag, checkFunction, labelOf, nameIn } from '../core/arguments.js';
import { rejected, resolved } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { dispose } from '../core/dispose.js';
import { abortError, type Failure } from '../core/failure.js';
import { Job } from '../core/job.js';
import { type NameOptions, refusal, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { disposedError } from '../core/shutdown.js';
import { tag } from '../core/tag.js';
import { WaitQueue } from '../core/wait-queue.js';
import { listener } from '../core/waiter.js';

/** How far an `AsyncLazy` has come. */
export type LazyState = 'idle' | 'pending' | 'ready' | 'failed' | 'disposed';

/** Options of an `AsyncLazy`. */
export interface AsyncLazyOptions extends NameOptions {
  /** Whether a failure is given to every later `get`, until `reset`. By default the next `get` tries again. */
  cacheFailure?: boolean | undefined;
}

/** A value that is made on first use, once, however many callers ask for it at the same time. */
export class AsyncLazy<T> implements AsyncDisposable {
  readonly #owner: Owner;
  readonly #factory: Task<T>;
  readonly #cacheFailure: boolean;
  readonly #getters = new WaitQueue<CallerContext>();
  /** Callers of `reset` and of dispose, who wait for the old run and its value to be gone. */
  readonly #retirers = new WaitQueue<CallerContext>();
  #state: LazyState = 'idle';
  /** The value when ready, and the error when failed. */
  #result: unknown;
  /** The factory's run, or a disposal. */
  #job: Job | undefined;

  /**
   * The factory runs in the async context of the first caller. Its signal follows no caller's, and aborts only if `reset`
   * or disposal comes while it runs. To close what it leaves open, have it return something disposable.
   */
  constructor(factory: Task<T>, options?: AsyncLazyOptions) {
    this.#factory = checkFunction('factory', factory);
    this.#owner = {
      label: labelOf(nameIn(options), 'AsyncLazy'),
      describe: () => `${this.#state}, ${this.stats().waiting} waiting`,
      slack: () => 0,
    };
    this.#cacheFailure = checkFlag('cacheFailure', options?.cacheFailure, false);
  }

  static {
    tag(this, 'AsyncLazy');
  }

  /** `'idle'` before the first `get` and after `reset`, and `'pending'` while the factory runs. */
  get state(): 'idle' | 'pending' | 'ready' | 'failed' | 'disposed' {
    return this.#state;
  }

  /**
   * Gives the value, and starts the factory if need be. With `timeout: 0` it never starts it.
   *
   * Cancel safety: only this caller is rejected. The run goes on, and its value is kept.
   */
  get(options?: WaitOptions): Promise<T> {
    const owner = this.#owner;
    const refused = refusal(owner, 'get', options);
    if (refused !== undefined) return refused;
    if (this.#state === 'ready') return resolved(owner, 'get', this.#result as T);
    if (this.#state === 'disposed') return rejected(owner, 'get', disposedError(owner, 'get'));
    if (this.#state === 'failed' && this.#cacheFailure) return rejected(owner, 'get', this.#result);
    const result = this.#getters.park<T>(owner, 'get', captureContext(), options);
    this.#proceed(undefined);
    return result;
  }

  /**
   * Forgets the value or failure, so that the next `get` runs the factory again. A running factory is aborted,
   * and its callers get the next run's value. Resolves once the old value is disposed, and rejects if that throws.
   */
  reset(): Promise<void> {
    if (this.#state === 'disposed')
      return rejected(this.#owner, 'reset', disposedError(this.#owner, 'reset'));
    return this.#retire('reset', 'idle');
  }

  /** Rejects pending and later `get`s with `StoppedError`, aborts and awaits a running factory, and disposes the value. */
  [Symbol.asyncDispose](): Promise<void> {
    this.#getters.failAll(() => disposedError(this.#owner, 'get'));
    return this.#retire('dispose', 'disposed');
  }

  /** A snapshot of the state and the blocked callers. */
  stats(): { state: LazyState; waiting: number } {
    return { state: this.#state, waiting: this.#getters.size + this.#retirers.size };
  }

  #retire(verb: string, state: LazyState): Promise<void> {
    const [previous, value] = [this.#state, this.#result];
    this.#state = state;
    this.#result = undefined;
    const retired = this.#retirers.park<void>(this.#owner, verb, captureContext());
    if (previous === 'ready') this.#dispose(value);
    else if (previous === 'pending') this.#job?.abort(abortError(`${verb} on ${this.#owner.label}`));
    else this.#proceed(undefined);
    return retired;
  }

  #proceed(cleanup: Failure | undefined): void {
    if (this.#job !== undefined) return;
    if (cleanup === undefined) this.#retirers.grantAll();
    else this.#retirers.failAll(() => cleanup.error);
    const first = this.#getters.first;
    if (first === undefined) return;
    this.#state = 'pending';
    this.#result = undefined;
    this.#run(
      new Job(this.#owner, undefined, 1, first.payload),
      this.#factory,
      (succeeded, result, aborted) => {
        if (!aborted) this.#keep(succeeded, result);
        else if (succeeded) this.#dispose(result);
        else this.#proceed(undefined);
      },
    );
  }

  #keep(succeeded: boolean, result: unknown): void {
    this.#state = succeeded ? 'ready' : 'failed';
    this.#result = result;
    if (succeeded) this.#getters.grantAll(result);
    else this.#getters.failAll(() => result);
  }

  #dispose(value: unknown): void {
    const task = (): Promise<void> => dispose(value);
    this.#run(new Job(this.#owner, undefined, 1, this.#retirers.first?.payload), task, (succeeded, error) =>
      this.#proceed(succeeded ? undefined : { error }),
    );
  }

  #run(
    job: Job,
    task: Task<unknown>,
    then: (succeeded: boolean, result: unknown, aborted: boolean) => void,
  ): void {
    const ended = (succeeded: boolean) => (result: unknown) => {
      this.#job = undefined;
      then(succeeded, result, job.abortedWith !== undefined);
    };
    this.#job = job;
    job.run(task, listener(this.#owner, '', undefined, ended(true), ended(false)));
  }
}
