// Invariants:
// - The result settles only after the body, every task and every disposal have returned.
// - The first failure, or the caller's abort, decides the result. `cancel` aborts the tasks and decides nothing.
// - No task starts once the scope is aborted, and none once its cleanup has begun.
import { captureContext } from '../core/async-context.js';
import { checkCallback, checkFunction, labelOf, nameIn, plural, wrongType } from '../core/arguments.js';
import { rejected, soon } from '../core/breath.js';
import { Context, type Task, type TaskContext } from '../core/context.js';
import { watchCrash } from '../core/crash.js';
import { dispose, isDisposable } from '../core/dispose.js';
import { codedError, StoppedError } from '../core/errors.js';
import { extend } from '../core/extend.js';
import {
  abortError,
  echoes,
  type ErrorHandler,
  type Failure,
  ignore,
  notify,
  reasonOf,
} from '../core/failure.js';
import { Job, mayNest } from '../core/job.js';
import { checkMayStart, checkWaitOptions, type NameOptions, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { callName, guard, listener, Waiter } from '../core/waiter.js';

/** What `Scope.start` passes to its task. */
export interface StartContext<T> extends TaskContext {
  /** Resolves `start` with `value`, while the task runs on. Only the first call counts. */
  readonly ready: (value: T) => void;
}

/** The owner of a group of tasks and resources. Its functions can be destructured. */
export interface Scope {
  /** Aborts on the first failure, on `cancel`, and when the scope's own signal or timeout fires. */
  readonly signal: AbortSignal;
  /**
   * Starts a task that the scope will wait for. Its failure fails the scope, whether or not the result is awaited.
   * In a scope that is aborted or has ended, the task does not start and the result rejects.
   */
  readonly spawn: <T>(task: Task<T>) => Promise<T>;
  /**
   * As `spawn`, but resolves when the task calls `ready`. It rejects if the task ends before that.
   * Give the value's type, as in `start<number>(…)`, since it cannot be inferred.
   * `options` cover only the wait for `ready`. From then on the task is the scope's, and its signal is as a spawned task's.
   *
   * Cancel safety: the caller is rejected at once, and the task has its signal aborted. The scope still waits for it.
   */
  readonly start: <T = void>(
    task: (context: StartContext<T>) => unknown,
    options?: WaitOptions,
  ) => Promise<T>;
  /** Has `resource` disposed after the tasks have ended, last first. An actor or queue drains then, even in an aborted scope. An owned actor that crashes fails the scope. Once the scope has ended it throws, and disposes nothing. */
  readonly own: <R extends Disposable | AsyncDisposable>(resource: R) => R;
  /** Aborts the tasks that are running, without failing the scope, and spares what the others returned. If the body ends by that abort, the scope gives `undefined`. */
  readonly cancel: (reason?: unknown) => void;
}

/** Options of `scope`. `signal` and `timeout` abort the tasks. They do not cut short the cleanup that follows. */
export interface ScopeOptions extends WaitOptions, NameOptions {
  /** Gets each failure after the first that does not merely pass the abort on. Without it they are discarded. */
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

class Nursery implements Owner {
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
  readonly #spawner: Owner;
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

  slack(): number {
    return 0;
  }

  #spawn<T>(
    verb: 'spawn' | 'start',
    task: (context: never) => unknown,
    options: WaitOptions | undefined,
  ): Promise<T> {
    try {
      checkFunction('task', task);
      checkWaitOptions(options);
    } catch (error) {
      return rejected(this.#spawner, verb, error);
    }

    const job = new Job(this, this.#results);
    const waiter = new Waiter(verb === 'start' ? this.#starterOf(job) : this.#spawner, verb, undefined);
    const refusal = this.#refusal(verb, options?.signal);
    const result = waiter.wait<T>(refusal === undefined ? options : undefined);
    // The scope reports a task's failure, so its result need not be awaited.
    result.catch(ignore);
    const fail = (error: unknown): void => waiter.fail(error);
    if (refusal !== undefined) fail(refusal.error);
    else if (verb === 'spawn') this.#launch(job, task as Task<T>, (value) => waiter.grant(value), fail);
    else this.#launchService(job, task as (context: StartContext<T>) => unknown, waiter);
    return result;
  }

  #starterOf(job: Job): Owner {
    return extend(this.#spawner, {
      withdrawn: () => job.abort(abortError(`start on ${this.label} was given up`)),
    });
  }

  #refusal(verb: string, signal: AbortSignal | undefined): Failure | undefined {
    if (signal?.aborted) return { error: reasonOf(signal) };
    return this.#phase === 'open' ? Context.abortedWith(this.#context) : { error: this.#endedError(verb) };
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
      if (job.abortedWith === undefined || !echoes(error, job.abortedWith.error)) this.#fail(error);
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
    } else if (this.#onSuppressed !== undefined && !echoes(error, first.error)) {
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

  #endedError(verb: string): StoppedError {
    return new StoppedError(`${callName(this, verb)} failed because it has ended`);
  }
}

/**
 * Runs `body`, waits for every task that it spawns, disposes what it owns, and gives the body's result.
 * The first failure aborts the other tasks, and is rethrown as it is once all have ended.
 *
 * Cancel safety: an abort or timeout aborts the tasks, and rejects only after they and the cleanup have ended.
 */
export function scope<T>(body: (scope: Scope) => T | PromiseLike<T>, options?: ScopeOptions): Promise<T> {
  try {
    checkFunction('body', body);
    const nursery = new Nursery(options);
    checkMayStart(options);
    return nursery.run(body, options);
  } catch (error) {
    return rejected({ label: 'scope' }, '', error);
  }
}
