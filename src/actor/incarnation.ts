// One object's life in an actor, from the call of its factory to the end of its disposal. An incarnation holds all that
// the object has started through its context. After a restart, the new object has a new incarnation.
//
// Invariants:
// - An incarnation ends in one order, which `end` spells out: timers, streams and concurrent calls, background tasks,
//   the object, and then what the object owns.
// - No timer is set once the actor is stopping, and no task is spawned once the tasks have been aborted.
import { checkDuration, checkFunction, checkPeriod, wrongType } from '../core/arguments.js';
import { List } from '../core/collections/list.js';
import { StoppedError } from '../core/errors.js';
import { type ErrorHandler, ignore } from '../core/failure.js';
import { type CallerContext, captureContext } from '../core/platform/async-context.js';
import { Context, type Task, type TaskContext, userContextOf } from '../core/run/context.js';
import { dispose, isDisposable } from '../core/run/dispose.js';
import { Job } from '../core/run/job.js';
import { TaskGroup } from '../core/run/task-group.js';
import { rejected } from '../core/schedule/time-slice.js';
import { callName, type Resource } from '../core/wait/resource.js';
import type { ConcurrentCalls } from './concurrent-calls.js';
import { callOnStack, runAsCall } from './current-call.js';
import type { Endpoint, TreeNode } from './endpoint.js';
import { OwnedResources } from './owned-resources.js';
import type { Strategy } from './strategy.js';
import { isStoppedError, type Message } from './target.js';
import { ActorTimer, type TimerOwner } from './timer.js';
import { abortChild } from './tree.js';
import type { WorkerLoop } from './worker-loop.js';

/** What an incarnation needs from its actor. */
export interface IncarnationHost extends TreeNode {
  readonly loop: WorkerLoop<Message>;
  readonly strategy: Strategy;
  readonly concurrent: ConcurrentCalls | undefined;
  /** The actor whose target is this actor's ref. Its `stats()` also count this actor's timers and tasks. */
  readonly outer: { readonly loop: WorkerLoop<Message> } | undefined;
  readonly isServing: boolean;
  /** Where the calls of `self` go. */
  endpoint(): Endpoint;
  /** Something that kept the actor from being idle has ended. */
  workEnded(): void;
}

/** A generator that has taken its first step, and has not finished. */
export interface OpenStream {
  /** The object is ending. This settles once the generator has run its `finally` blocks. */
  close(reason: unknown): Promise<unknown>;
  /** The actor has been aborted. */
  abort(reason: unknown): void;
}

const INERT_TIMER: Disposable = { [Symbol.dispose]: ignore };

/** Most objects use little of their context, so the parts are made on demand. */
export class Incarnation implements TimerOwner {
  readonly actor: IncarnationHost;
  /** `closing` waits for the streams and the concurrent calls. `ending` waits for the tasks and the disposals. */
  phase: 'alive' | 'closing' | 'ending' | 'ended' = 'alive';
  /** How many results of `keepAlive` have not been disposed. */
  keepAlives = 0;
  streams: Set<OpenStream> | undefined;
  /**
   * The tasks of `spawn`. They have a resource of their own. Otherwise the deadlock detector would think that each task
   * was keeping the actor's calls waiting.
   */
  background: (Resource & { readonly tasks: TaskGroup }) | undefined;
  owned: OwnedResources | undefined;
  #timers: List<ActorTimer> | undefined;
  #context: Context | undefined;

  constructor(actor: IncarnationHost) {
    this.actor = actor;
  }

  get loop(): WorkerLoop<Message> {
    return this.actor.loop;
  }

  get creator(): CallerContext {
    return this.actor.strategy.creator;
  }

  get timers(): List<ActorTimer> {
    return (this.#timers ??= new List());
  }

  /** The context behind `context.signal`. */
  get context(): Context {
    if (this.#context === undefined) {
      this.#context = new Context();
      if (this.phase !== 'ended') this.actor.strategy.becameActive?.();
    }
    return this.#context;
  }

  /** What `context.call` gives. */
  get call(): TaskContext {
    const turn = this.phase === 'ended' ? undefined : this.loop.turn?.context;
    return userContextOf(callOnStack(this.loop) ?? turn ?? this.context);
  }

  get hasWorkBesideTurn(): boolean {
    return Boolean(this.background?.tasks.size || this.streams?.size || this.actor.concurrent?.running.size);
  }

  /**
   * Whether ending the object means waiting for the user's code. That code may itself be waiting for a call on `self`.
   */
  get hasDependants(): boolean {
    return this.owned !== undefined || this.hasWorkBesideTurn;
  }

  /** Whether any of the user's code could notice an abort. */
  get isObservingAbort(): boolean {
    return this.#context !== undefined || this.hasDependants;
  }

  startTimer(ms: number, task: Task<unknown>, repeats: boolean): Disposable {
    (repeats ? checkPeriod : checkDuration)('ms', ms);
    checkFunction('task', task);
    return this.phase === 'alive' && !this.loop.isStopping
      ? new ActorTimer(this, ms, task, repeats)
      : INERT_TIMER;
  }

  tickEnded(): void {
    if (this.actor.outer !== undefined) this.actor.outer.loop.outcomes.handled++;
  }

  stopTimers(): void {
    while (this.#timers?.first !== undefined) this.#timers.first[Symbol.dispose]();
  }

  spawn<R>(task: Task<R>): Promise<R> {
    const { loop } = this;
    if (typeof task !== 'function') return rejected(loop, 'spawn', wrongType('task', 'a function', task));
    const hasEnded = this.phase === 'ending' || this.phase === 'ended';
    const refusal = hasEnded ? { error: this.endedError('spawn') } : Context.abortedWith(this.context);
    if (refusal !== undefined) {
      const refused = Promise.reject(refusal.error);
      refused.catch(ignore);
      return refused;
    }
    let resolve!: (value: unknown) => void;
    let reject!: ErrorHandler;
    const result = new Promise<unknown>((onValue, onError) => {
      resolve = onValue;
      reject = onError;
    });
    this.background ??= {
      label: loop.label,
      parent: loop,
      describe: () => loop.describe(),
      tasks: new TaskGroup(),
    };
    // A task that the factory spawns belongs to the object. So it must not run in the async context of the caller whose
    // call happened to start the build.
    const job = new Job(
      this.background,
      this.context,
      1,
      this.actor.isServing ? captureContext() : this.creator,
    );
    this.background.tasks.spawn(job, (context) => runAsCall(loop, job.context, () => task(context)), {
      returned: resolve,
      threw: (error) => {
        const hasFailed = !this.#wasToldToStop(job, error);
        // Without `onError`, a task's failure is reported by leaving the task's own promise rejected. So if the user
        // handles that promise, there is no unhandled rejection.
        if (!hasFailed || loop.outcomes.errors.hasHandler) result.catch(ignore);
        reject(error);
        if (hasFailed) this.#taskFailed(job, error);
      },
    });
    return result as Promise<R>;
  }

  own<R>(resource: R, operation = 'own'): R {
    if (!isDisposable(resource)) throw wrongType('resource', 'disposable', resource);
    if (this.phase === 'ended') {
      dispose(resource).catch((error: unknown) => this.loop.outcomes.errors.report(error));
      throw this.endedError(operation);
    }
    this.owned ??= new OwnedResources();
    this.owned.add(resource as object, this.loop, (error) =>
      this.creator.runInAsyncScope(() => this.#childGaveUp(error), undefined),
    );
    if (Context.abortedWith(this.context) !== undefined) {
      abortChild(resource);
      this.#watchForOverdueCode();
    }
    return resource;
  }

  defer(cleanup: () => unknown): void {
    checkFunction('cleanup', cleanup);
    this.own({ [Symbol.asyncDispose]: () => cleanup() }, 'defer');
  }

  keepAlive(): Disposable {
    let isDisposed = false;
    this.keepAlives++;
    return {
      [Symbol.dispose]: () => {
        if (isDisposed) return;
        isDisposed = true;
        this.keepAlives--;
        if (this.keepAlives === 0 && this.phase === 'alive') this.actor.workEnded();
      },
    };
  }

  endedError(operation: string): Error {
    if (this.loop.isStopping) return this.loop.stoppedError(operation);
    return new StoppedError(`${callName(this.loop, operation)} failed because its object has ended`);
  }

  abort(reason: unknown): void {
    this.stopTimers();
    Context.abort(this.context, reason);
    this.background?.tasks.abort(reason);
    for (const stream of this.streams ?? []) stream.abort(reason);
    this.owned?.abort();
    this.#watchForOverdueCode();
  }

  /** Ends the object and all that it started. No queued call runs meanwhile. Each failure goes to `onError`. */
  async end(object: object | undefined, hasCrashed: boolean, onError: ErrorHandler): Promise<void> {
    const { hasDependants } = this;
    const concurrentCalls = this.actor.concurrent?.running;
    this.phase = 'closing';
    this.stopTimers();
    if (hasDependants) {
      const closings = Array.from(this.streams ?? [], (stream) =>
        stream.close(this.endedError('next')).catch(onError),
      );
      this.#refuseOwnCalls();
      if (hasCrashed) concurrentCalls?.abort(this.endedError('ask'));
      await Promise.all([...closings, concurrentCalls?.whenEmpty()]);
    }

    this.phase = 'ending';
    if (this.background !== undefined) {
      this.background.tasks.abort(this.endedError('spawn'));
      await this.background.tasks.whenEmpty();
    }
    this.owned?.ownerReturned();

    await dispose(object).catch(onError);
    const ended = (): void => {
      this.owned = undefined;
      this.phase = 'ended';
    };
    if (this.owned === undefined) ended();
    else await this.owned.disposeAll(this.actor, onError, ended);
  }

  /**
   * Whether a task's error only shows that the task was stopped. That is so if the task obeyed its signal, or if its
   * own actor or a child refused a call because that actor was ending.
   */
  #wasToldToStop(job: Job, error: unknown): boolean {
    return (
      job.isCancellation(error) || (isStoppedError(error) && (this.loop.isStopping || this.phase !== 'alive'))
    );
  }

  #taskFailed(job: Job, error: unknown): void {
    const { loop, outer, strategy } = this.actor;
    loop.outcomes.failed++;
    if (outer !== undefined) outer.loop.outcomes.failed++;
    loop.outcomes.offerFor(job.caller, error);
    if (this.phase === 'alive') strategy.codeThrew?.(error);
  }

  #childGaveUp(error: unknown): void {
    if (this.phase === 'alive' && !this.loop.isAborting) this.actor.strategy.crashed(error);
    else this.loop.outcomes.errors.offer(error);
  }

  #watchForOverdueCode(): void {
    this.owned?.markOverdueIf(
      () => (this.phase === 'alive' && this.loop.turn !== undefined) || this.hasWorkBesideTurn,
    );
  }

  /**
   * An object that is ending waits for its tasks, streams and children. If one of those has a call in a mailbox, that
   * call would wait for the next object, which cannot be built until this object has ended. So we end those calls now.
   */
  #refuseOwnCalls(): void {
    for (const mailbox of [this.loop.mailbox, this.actor.concurrent?.mailbox]) {
      if (mailbox === undefined) continue;
      for (const envelope of mailbox.awaitedCalls()) {
        const { message, caller, kind } = envelope;
        if (typeof message === 'function') {
          // This message is a step of a stream. When the reader gets no result, it checks the stream again and finds
          // that the stream is closed.
          caller?.grant(undefined);
          mailbox.remove(envelope);
        } else if (message.sender === this) {
          caller?.cancel(this.endedError(kind), false);
        }
      }
    }
  }
}
