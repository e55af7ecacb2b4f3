// The state behind one call of `scope`. It has three phases: the tasks run, the owned resources are disposed, and then
// the scope has ended.
//
// Invariants:
// - The result settles only after the body, every task and every disposal have returned.
// - The first failure, or the caller's abort, decides the result. `cancel` aborts the tasks but does not fail the scope.
// - No task starts once the scope has been aborted, or once the disposal has begun.
import { checkCallback, checkFunction, labelOf, nameIn, plural, wrongType } from '../../core/arguments.js';
import { warnIfDiagnosing } from '../../core/mistakes.js';
import { codedError, StoppedError } from '../../core/errors.js';
import { extend } from '../../core/extend.js';
import {
  abortError,
  type ErrorHandler,
  type Failure,
  ignore,
  isStandardCancellation,
  reasonOf,
} from '../../core/failure.js';
import { checkWaitOptions, type NameOptions, type WaitOptions } from '../../core/options.js';
import { captureContext } from '../../core/platform/async-context.js';
import { completionOfRef, isStoppableInstance, watchChild } from '../../core/run/child-watch.js';
import { Context, type Task, type TaskContext } from '../../core/run/context.js';
import { type DisposerEntry, DisposerStack } from '../../core/run/disposer-stack.js';
import { ErrorSink } from '../../core/run/error-sink.js';
import { Job, type JobListener } from '../../core/run/job.js';
import { TaskGroup } from '../../core/run/task-group.js';
import { rejected, soon } from '../../core/schedule/time-slice.js';
import { callName, type Resource } from '../../core/wait/resource.js';
import { Waiter, watchCancellation } from '../../core/wait/waiter.js';
import { withSignal } from './with-signal.js';

type ScopeSettings = WaitOptions & NameOptions & { onSuppressed?: ErrorHandler | undefined };
type Service<T> = (context: TaskContext & { readonly ready: (value: T) => void }) => unknown;

export class ScopeState implements Resource {
  readonly label: string;
  /** The source of the scope's own signal. */
  readonly context: Context;
  /**
   * A task that has returned may have left something open, such as a response's body, and its signal then follows this
   * context. A failure aborts it. `cancel` does not, so that the winner of a race can still be used.
   */
  readonly #finishedTasks: Context;
  readonly #options: ScopeSettings | undefined;
  readonly #tasks = new TaskGroup(() => this.#disposeSoon());
  readonly #owned = new DisposerStack();
  /** Gets the failures after the first. */
  readonly #suppressed: ErrorSink;
  /** For each owned thing that can stop by itself, the function that stops watching it. */
  #childWatches: Set<() => void> | undefined;
  readonly #caller = new Waiter(this, '', undefined);
  /**
   * What the result of `spawn` waits for. Nobody has to await that result, so the deadlock detector must not count it as
   * a wait for the scope's tasks. This resource has no jobs, so it never takes part in a deadlock.
   */
  readonly #spawnResource: Resource;
  /** The async context in which `scope` was called. The disposal runs there, and not in the context of the last task. */
  readonly #callerContext = captureContext();
  /** A task's error is thrown a second time if the body awaits that task. It must count only once. */
  #seenErrors: Set<unknown> | undefined;
  #cancellationWatch: Waiter | undefined;
  #phase: 'running' | 'disposing' | 'ended' = 'running';
  #value: unknown;
  #failure: Failure | undefined;

  constructor(options: ScopeSettings | undefined) {
    this.label = labelOf(nameIn(options), 'scope');
    this.#options = options && { signal: options.signal, timeout: options.timeout };
    this.#spawnResource = { label: this.label, parent: this };
    this.#suppressed = new ErrorSink(checkCallback('onSuppressed', options?.onSuppressed));
    this.context = new Context(options?.signal);
    this.#finishedTasks = new Context(options?.signal);
  }

  /** Runs the body as the first task, and returns the scope's result. */
  run<T>(body: () => unknown): Promise<T> {
    const result = this.#caller.wait<T>();
    this.#cancellationWatch =
      this.#options &&
      watchCancellation(this, this.#options, (reason) => {
        this.#failure ??= { error: reason };
        this.#abortEverything(reason);
      });
    this.#launch(new Job(this), body, { returned: (value) => (this.#value = value), threw: ignore });
    return result;
  }

  spawn<T>(task: Task<T>): Promise<T> {
    if (typeof task !== 'function')
      return rejected(this.#spawnResource, 'spawn', wrongType('task', 'a function', task));
    const waiter = new Waiter(this.#spawnResource, 'spawn', undefined);
    const result = this.#beginSpawn<T>(waiter, undefined);
    if (!waiter.pending) return result;
    this.#launch(new Job(this, this.#finishedTasks), task, {
      returned: (value) => waiter.grant(value),
      threw: (error) => waiter.fail(error),
    });
    return result;
  }

  start<T>(task: Service<T>, options: WaitOptions | undefined): Promise<T> {
    warnIfDiagnosing('Scope.start', options, 'signal timeout');
    try {
      checkFunction('task', task);
      checkWaitOptions(options);
    } catch (error) {
      return rejected(this.#spawnResource, 'start', error);
    }
    const job = new Job(this, this.#finishedTasks);
    const withdrawn = (): void => job.abort(abortError(`start on ${this.label} was given up`));
    const waiter = new Waiter(extend(this.#spawnResource, { withdrawn }), 'start', undefined);
    const result = this.#beginSpawn<T>(waiter, options);
    if (!waiter.pending) return result;

    const context = withSignal(job.context, { ready: (value: T) => waiter.grant(value) });
    this.#launch(job, () => task(context), {
      returned: () => waiter.pending && waiter.fail((job.abortedWith ?? this.#neverReady()).error),
      threw: (error) => waiter.fail(error),
    });
    return result;
  }

  own<R>(resource: R): R {
    if (this.#phase === 'ended') throw this.#endedError('own');
    this.#watchIfStoppable(this.#owned.push(resource));
    return resource;
  }

  defer(cleanup: () => unknown): void {
    if (this.#phase === 'ended') throw this.#endedError('defer');
    this.#owned.defer(cleanup);
  }

  /** Aborts the scope's signal and its running tasks. */
  cancel(reason: unknown): void {
    if (Context.abortedWith(this.context) !== undefined) return;
    Context.abort(this.context, reason);
    this.#tasks.abort(reason);
  }

  describe(): string {
    return this.#phase === 'running' ? `${plural(this.#tasks.size, 'task')} running` : 'cleaning up';
  }

  /** The scope needs every one of its tasks to end. */
  spareCapacity(): number {
    return 0;
  }

  /** Starts the wait of a `spawn` or a `start`. If no task may start any more, the wait is rejected at once. */
  #beginSpawn<T>(waiter: Waiter, options: WaitOptions | undefined): Promise<T> {
    const refusal = this.#refusal(waiter.operation, options?.signal);
    const result = waiter.wait<T>(refusal === undefined ? options : undefined);
    // A task's failure fails the scope, so it is not unhandled even if nobody awaits this result.
    result.catch(ignore);
    if (refusal !== undefined) waiter.fail(refusal.error);
    return result;
  }

  #refusal(operation: string, signal: AbortSignal | undefined): Failure | undefined {
    if (signal?.aborted) return { error: reasonOf(signal) };
    if (this.#phase !== 'running') return { error: this.#endedError(operation) };
    return Context.abortedWith(this.context);
  }

  #launch(job: Job, task: Task<unknown>, listener: JobListener): void {
    this.#tasks.spawn(job, task, {
      returned: listener.returned,
      threw: (error) => {
        listener.threw(error);
        if (!job.isCancellation(error)) this.#fail(error);
      },
    });
  }

  #fail(error: unknown): void {
    if (this.#seenErrors?.has(error)) return;
    (this.#seenErrors ??= new Set()).add(error);
    if (this.#failure !== undefined) {
      // A task's cancellation never gets this far. A disposer is given no signal, so its "transaction aborted" is real.
      if (!isStandardCancellation(error, this.#failure.error)) this.#suppressed.offer(error);
      return;
    }
    this.#failure = { error };
    this.#abortEverything(abortError(`${this.label} failed`, this.#failure));
  }

  #abortEverything(reason: unknown): void {
    this.cancel(reason);
    Context.abort(this.#finishedTasks, reason);
  }

  /** The last task has ended. Code that awaits that task may spawn another, so we let it resume before we dispose. */
  #disposeSoon(): void {
    soon(this.#spawnResource, 'end', () =>
      this.#callerContext.runInAsyncScope(() => this.#dispose(), undefined),
    );
  }

  #dispose(): void {
    if (this.#tasks.size > 0 || this.#phase !== 'running') return;
    this.#phase = 'disposing';
    this.#cancellationWatch?.discard();
    // From here on, the caller's abort no longer fails the scope. It must still stop what the tasks left open.
    const signal = this.#options?.signal;
    if (signal !== undefined && !signal.aborted && this.#owned.size > 0) {
      this.#cancellationWatch = watchCancellation(this, { signal }, (reason) =>
        Context.abort(this.#finishedTasks, reason),
      );
    }
    void this.#owned.disposeAll(
      (error) => this.#fail(error),
      () => this.#end(),
    );
  }

  #end(): void {
    this.#phase = 'ended';
    this.#cancellationWatch?.discard();
    for (const stopWatching of this.#childWatches ?? []) stopWatching();
    this.#childWatches = undefined;
    if (this.#failure === undefined) this.#caller.grant(this.#value);
    else this.#caller.fail(this.#failure.error);
    Context.addResult(this.context, this.#value);
    Context.endCall(this.context);
    Context.endCall(this.#finishedTasks);
  }

  /** A long-lived scope may own an actor for each client, so it forgets those that stop. A ref's failure fails the scope. */
  #watchIfStoppable(entry: DisposerEntry): void {
    const refCompletion = completionOfRef(entry.value);
    const completion = refCompletion ?? completionOfPlainInstance(entry.value);
    if (completion === undefined) return;
    const forget = (): void => {
      this.#owned.remove(entry);
      this.#childWatches?.delete(stopWatching);
    };
    const fail = (error: unknown): void =>
      this.#callerContext.runInAsyncScope(() => this.#fail(error), undefined);
    const stopWatching = watchChild(this, entry.value, completion, forget, refCompletion ? fail : forget);
    (this.#childWatches ??= new Set()).add(stopWatching);
  }

  #neverReady(): Failure {
    const message = `${callName(this, 'start')} failed because its task ended without calling ready`;
    return { error: codedError('ERR_NEVER_READY', message) };
  }

  #endedError(operation: string): StoppedError {
    return new StoppedError(`${callName(this, operation)} failed because it has ended`);
  }
}

/** A subclass or a spy may have a disposer that does more than stop. Such an instance has to be disposed in any case. */
function completionOfPlainInstance(value: unknown): Promise<void> | undefined {
  if (!isStoppableInstance(value) || Object.hasOwn(value, Symbol.asyncDispose)) return undefined;
  return Object.hasOwn(Object.getPrototypeOf(value) as object, Symbol.toStringTag)
    ? value.completion
    : undefined;
}
