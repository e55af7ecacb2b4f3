// One object's life in an actor: all that its context has started. Invariants:
// - It ends in one order: timers, generators, concurrent calls, spawned tasks, the object, and then what it owns.
// - No timer is set once the actor is stopping, and no task is spawned once the tasks are being ended.
import { checkDuration, checkFunction, checkPeriod, wrongType } from '../core/arguments.js';
import { type CallerContext, captureContext } from '../core/platform/async-context.js';
import { rejected, soon } from '../core/schedule/time-slice.js';
import { Context, userContextOf, type Task, type TaskContext } from '../core/run/context.js';
import { dispose, isDisposable } from '../core/run/dispose.js';
import { StoppedError } from '../core/errors.js';
import { type ErrorHandler, ignore } from '../core/failure.js';
import { callTask, Job } from '../core/run/job.js';
import { mayNest } from '../core/run/stack-depth.js';
import { List } from '../core/collections/list.js';
import { callName } from '../core/wait/resource.js';
import { Background, callOnStack } from './background.js';
import type { Stopping } from './cycles.js';
import { Holdings, passAbortOn } from './holdings.js';
import type { Iteration } from './iteration.js';
import type { ObjectActor } from './object-actor.js';
import { type ActorRef, refTo } from './ref.js';
import { SelfEndpoint } from './self.js';
import { isStopped } from './target.js';
import { Timer } from './timer.js';

const INERT: Disposable = { [Symbol.dispose]: ignore };

/** The list is of its timers. What else it has is made on demand, to keep an actor with one timer small. */
export class Life extends List<Timer> {
  readonly actor: ObjectActor;
  /** `'closing'` waits for the calls beside the turn, and `'ending'` for the rest. */
  phase: 'alive' | 'closing' | 'ending' | 'ended' = 'alive';
  /** How many holds of `keepAlive` there are. */
  holds = 0;
  iterations: Set<Iteration> | undefined;
  spawned: Background | undefined;
  #context: Context | undefined;
  #holdings: Holdings | undefined;
  #self: ActorRef<unknown> | undefined;

  constructor(actor: ObjectActor) {
    super();
    this.actor = actor;
  }

  get creator(): CallerContext {
    return this.actor.creatorContext();
  }

  get context(): Context {
    return (this.#context ??= new Context());
  }

  get self(): ActorRef<unknown> {
    return (this.#self ??= refTo(new SelfEndpoint(this)));
  }

  get call(): TaskContext {
    const turn = this.phase === 'ended' ? undefined : this.actor.turn?.context;
    return userContextOf(callOnStack(this.actor) ?? turn ?? this.context);
  }

  /** Whether its end has work to wait for, which may in turn wait for a call on `self`. */
  get hasDependants(): boolean {
    return (
      this.#holdings !== undefined ||
      Boolean(this.spawned?.jobs.size) ||
      Boolean(this.iterations?.size) ||
      this.actor.bypassed > 0
    );
  }

  get awaitedChild(): Stopping | undefined {
    return this.#holdings?.awaited;
  }

  get children(): (Stopping | undefined)[] {
    return this.#holdings?.children ?? [];
  }

  startTimer(ms: number, task: Task<unknown>, repeats: boolean): Disposable {
    (repeats ? checkPeriod : checkDuration)('ms', ms);
    checkFunction('task', task);
    return this.phase === 'alive' && !this.actor.stopping ? new Timer(this, ms, task, repeats) : INERT;
  }

  spawn<R>(task: Task<R>): Promise<R> {
    const { actor } = this;
    if (typeof task !== 'function') return rejected(actor, 'spawn', wrongType('task', 'a function', task));
    let resolve!: (value: unknown) => void;
    let reject!: ErrorHandler;
    const result = new Promise<unknown>((...settlers) => ([resolve, reject] = settlers));
    // With no `onError`, the result itself is the unhandled rejection, so a caller that handles it raises none.
    const fail = (error: unknown, unheard = false): void => {
      if (!unheard) result.catch(ignore);
      reject(error);
    };
    const aborted = Context.abortedWith(this.context);
    if (this.phase === 'ending' || this.phase === 'ended') fail(this.endedError('spawn'));
    else if (aborted !== undefined) fail(aborted.error);
    else this.#launch(task, resolve, fail);
    return result as Promise<R>;
  }

  own<R>(resource: R): R {
    const { actor } = this;
    if (!isDisposable(resource)) throw wrongType('resource', 'disposable', resource);
    if (this.phase === 'ended') {
      dispose(resource).catch((error: unknown) => actor.report(error));
      throw this.endedError('own');
    }
    const crashed = (error: unknown): void =>
      this.creator.runInAsyncScope(
        () =>
          this.phase === 'alive' && actor.phase !== 'aborting'
            ? actor.crashed(error)
            : actor.report(error, true),
        undefined,
      );
    (this.#holdings ??= new Holdings()).add(resource as object, actor, crashed);
    if (Context.abortedWith(this.context) === undefined) return resource;
    passAbortOn(resource);
    this.#avoidDeadlock();
    return resource;
  }

  keepAlive(): Disposable {
    let held = true;
    this.holds++;
    return {
      [Symbol.dispose]: () => {
        if (held && --this.holds === 0 && this.phase === 'alive') this.actor.used();
        held = false;
      },
    };
  }

  endedError(operation: string): Error {
    const { actor } = this;
    if (actor.stopping) return actor.stoppedError(operation);
    return new StoppedError(`${callName(actor, operation)} failed because its object has ended`);
  }

  stopTimers(): void {
    while (this.first !== undefined) this.first[Symbol.dispose]();
  }

  abort(reason: unknown): void {
    this.stopTimers();
    Context.abort(this.context, reason);
    this.spawned?.abort(reason);
    for (const iteration of this.iterations ?? []) iteration.interrupt(reason);
    this.#holdings?.abort();
    this.#avoidDeadlock();
  }

  /** Ends what may be running beside the turn, but for the spawned tasks. */
  closeIterations(onError: ErrorHandler): Promise<unknown> {
    this.phase = 'closing';
    this.stopTimers();
    const closings = Array.from(this.iterations ?? [], (iteration) =>
      iteration.close(this.endedError('next')).catch(onError),
    );
    return Promise.all(closings);
  }

  async endTasks(): Promise<void> {
    this.phase = 'ending';
    this.spawned?.abort(this.endedError('spawn'));
    await this.spawned?.emptied();
    this.#holdings?.stopWaiting();
  }

  async disposeOwned(onError: ErrorHandler): Promise<void> {
    // More may be owned between the last disposal and this resumption.
    while (this.#holdings?.empty === false) await this.#holdings.disposeAll(this.actor, onError);
    this.#holdings = undefined;
    this.phase = 'ended';
  }

  #avoidDeadlock(): void {
    const { actor } = this;
    this.#holdings?.releaseIfStill(
      () =>
        (this.phase === 'alive' && actor.turn !== undefined) ||
        actor.bypassed > 0 ||
        Boolean(this.spawned?.jobs.size || this.iterations?.size),
    );
  }

  #launch(
    task: Task<unknown>,
    resolve: (value: unknown) => void,
    fail: (error: unknown, unheard: boolean) => void,
  ): void {
    const { actor } = this;
    const spawned = (this.spawned ??= new Background(actor));
    // A factory's task is the object's, and would otherwise keep the store of whoever happened to call first.
    const job = new Job(spawned, this.context, 1, actor.serving ? captureContext() : this.creator);
    const start = (context: Context): unknown => callTask(task, context);
    const startSoon = (context: Context): Promise<unknown> =>
      new Promise<void>((resume) => soon(spawned, 'spawn', resume)).then(() => start(context));
    spawned.run(job, mayNest() ? start : startSoon, {
      returned: resolve,
      threw: (error) => {
        // A task that is refused by its own actor, or a child, as they end has only been told to stop.
        const told =
          job.isCancellation(error) || (isStopped(error) && (actor.stopping || this.phase !== 'alive'));
        fail(error, !told && !actor.hasOnError);
        if (told) return;
        actor.countFailure();
        actor.outer?.countFailure();
        actor.reportFor(job.caller, error, true);
        if (this.phase === 'alive') actor.failed?.(error);
      },
    });
  }
}
