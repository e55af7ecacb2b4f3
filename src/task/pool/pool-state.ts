// The callers of a Pool: who waits, who holds a resource, and how the pool stops. resources.ts has the resources.
//
// Invariants:
// - A resource is created or validated for no caller in particular. When it is ready, the first waiting caller gets it.
// - Creations and validations start only from the pool's loop, so one never starts inside another.
// - A task that is cancelled before it starts gives its resource back unused.
import { List, nodesOf } from '../../core/collections/list.js';
import type { Failure } from '../../core/failure.js';
import { acquired } from '../../core/hooks.js';
import type { MaxWaitingOptions, RunOptions, WaitOptions } from '../../core/options.js';
import type { Task, TaskContext } from '../../core/run/context.js';
import type { Job } from '../../core/run/job.js';
import { Shutdown, type Stoppable, stoppedError } from '../../core/run/shutdown.js';
import { type CallDetails, type Policy, TaskRunner } from '../../core/run/task-runner.js';
import { DrainLoop } from '../../core/schedule/drain-loop.js';
import { soon } from '../../core/schedule/time-slice.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { internalWaiter, isCancelPending, type Waiter } from '../../core/wait/waiter.js';
import { HeldLease, type Lease } from './lease.js';
import { type Borrowers, type PooledResource, type PoolSettings, Resources } from './resources.js';

type RunContext = TaskContext & { discard: () => void };
type PoolTask<R, T> = (resource: R, context: RunContext) => T | PromiseLike<T>;

/** The payload of a call: what the pool knows about one caller. It is also a node of the list of runs. */
interface Borrower<R> {
  previous: Borrower<R> | undefined;
  next: Borrower<R> | undefined;
  readonly options: RunOptions | undefined;
  /** Whether the pool began to serve this caller as it arrived, with nobody ahead of it. */
  arrivedFirst: boolean;
  /** The call, and the resource that it holds. Both are set once the caller has been served. */
  call: Call<R> | undefined;
  resource: PooledResource<R> | undefined;
  /** Whether the caller's task has called `discard`. */
  isDiscarded: boolean;
}

type Call<R> = Waiter<Borrower<R>>;

/** A count of waiting callers that is below every `maxWaiting`, even 0. */
const BELOW_ANY_LIMIT = -1;

export class PoolState<R> implements Policy<Borrower<R>, RunOptions | undefined>, Stoppable, Borrowers<R> {
  readonly label: string;
  readonly shutdown = new Shutdown(this);
  readonly waiters = new WaitQueue<Borrower<R>>();
  readonly resources: Resources<R>;
  readonly runner: TaskRunner<Borrower<R>, RunOptions | undefined>;
  /** The number of resources that a lease or a task holds. */
  leased = 0;
  readonly #max: number;
  /** The callers of `run` that hold a resource, whether or not their tasks have started. */
  readonly #runs = new List<Borrower<R>>();
  readonly #loop = new DrainLoop(this, 'acquire', { step: () => this.#step() });
  /** Keeps the place of a call that is just arriving. It is set only during `#tryPrepareNow`. */
  #placeholder: Call<R> | undefined;

  constructor(settings: PoolSettings<R>, options: MaxWaitingOptions | undefined) {
    this.label = settings.label;
    this.#max = settings.max;
    this.resources = new Resources(settings, this);
    this.runner = new TaskRunner(this, options, settings.errors);
    // `create` may refer to the variable that the new pool is about to be assigned to, so it must not run yet.
    if (settings.min > 0) soon(this, 'acquire', () => this.update());
  }

  get isStopping(): boolean {
    return this.shutdown.phase !== 'running';
  }

  acquire(options: WaitOptions | undefined): Promise<Lease<R>> {
    const result = this.runner.acquire<Lease<R>>('acquire', options, options);
    this.update();
    return result;
  }

  run<T>(task: PoolTask<R, T>, options: RunOptions | undefined): Promise<T> {
    // The runner never calls the task itself. It passes the task to `invoke`, which knows its real parameters.
    const result = this.runner.run('run', task as unknown as Task<T>, options, options);
    this.update();
    return result;
  }

  prepare(options: RunOptions | undefined): CallDetails<Borrower<R>> {
    return {
      payload: {
        previous: undefined,
        next: undefined,
        options,
        arrivedFirst: false,
        call: undefined,
        resource: undefined,
        isDiscarded: false,
      },
    };
  }

  tryAdmit(call: Call<R>): boolean {
    // If the loop has been put off, some callers in the queue may have no real need to wait. They must not be the
    // reason for refusing this call.
    if (this.#loop.isScheduled && this.waiters.size > 0) this.#loop.catchUp(Infinity);
    if (this.isStopping) throw stoppedError(this, call.operation);
    if (this.waiters.size > 0) return false;
    const resource = this.resources.takeReady() ?? this.#tryPrepareNow(call);
    if (resource === undefined) return false;
    // `#tryPrepareNow` runs the user's code, which may have aborted the pool while the call was in no list of ours.
    if (this.shutdown.phase === 'aborting') {
      this.resources.giveBack(resource);
      throw stoppedError(this, call.operation);
    }
    this.#lend(call, resource);
    return true;
  }

  /**
   * A caller that waits for a creation or a validation counts like any other. But then `maxWaiting: 0` would refuse
   * every call of a pool whose `create` is async. So the first caller may always wait for the creation or validation
   * that was started for it.
   */
  countWaiting(call: Call<R>): number {
    return call.payload.arrivedFirst && this.resources.needed > 0 ? BELOW_ANY_LIMIT : this.waiters.size;
  }

  /** While the pool was trying to serve a call, `create` may have made calls of its own. Those came later. */
  enqueue(call: Call<R>): void {
    if (call.payload.arrivedFirst) call.joinFront(this.waiters);
    else call.join(this.waiters);
  }

  invoke(task: Task<unknown>, context: TaskContext, call: Call<R>): unknown {
    const borrower = call.payload;
    // `context` is a proxy of the job's context. Setting a property through the proxy would create the signal, which is
    // costly and which most tasks never read. So we set the property on the job's context itself.
    const jobContext: TaskContext & Partial<RunContext> = (call.job as Job).context;
    jobContext.discard = () => {
      borrower.isDiscarded = true;
    };
    const { value } = borrower.resource as PooledResource<R>;
    return (task as unknown as PoolTask<R, unknown>)(value, context as RunContext);
  }

  release(call: Call<R>, failure: Failure | undefined): void {
    // A task that throws after being aborted may have left its resource in the middle of a transaction.
    const wasInterrupted = failure !== undefined && call.job?.abortedWith !== undefined;
    this.#runs.remove(call.payload);
    this.#takeBack(call.payload.resource as PooledResource<R>, call.payload.isDiscarded || wasInterrupted);
  }

  permitFor(call: Call<R>): Lease<R> {
    const resource = call.payload.resource as PooledResource<R>;
    return acquired(new HeldLease(resource.value, this.#takeBack.bind(this, resource)), this, call);
  }

  serveFirst(resource: PooledResource<R>): boolean {
    const call = this.#firstServable();
    if (call === undefined) return false;
    if (call === this.#placeholder) {
      call.grant(resource);
    } else {
      this.#lend(call, resource);
      this.runner.admit(call);
    }
    return true;
  }

  rejectFirst(error: unknown): boolean {
    const call = this.#firstServable();
    call?.fail(error);
    return call !== undefined;
  }

  update(): void {
    this.#loop.run();
  }

  withdrawn(): void {
    this.update();
  }

  drain(): void {
    this.update();
  }

  abort(): void {
    this.waiters.failAll((call) => stoppedError(this, call.operation));
    for (const borrower of nodesOf(this.#runs)) {
      const call = borrower.call as Call<R>;
      if (call.job?.hasStarted) call.job.abort(stoppedError(this, 'run'));
      else call.fail(stoppedError(this, 'run'));
    }
    this.resources.abortDestroys(stoppedError(this, 'destroy'));
    this.#abortPreparations();
    this.update();
  }

  /** A stop needs every resource back, while any other caller needs only one. */
  spareCapacity(waiter: Waiter): number {
    return waiter.operation === 'stop' ? 0 : this.#max - 1;
  }

  describe(): string {
    const { preparing } = this.resources;
    const coming = preparing === 0 ? '' : `, ${preparing} being made or validated`;
    return `${this.leased}/${this.#max} leased${coming}, ${this.waiters.size} waiting`;
  }

  timeoutCause(): Failure | undefined {
    return this.resources.creationFailure;
  }

  /**
   * A call has arrived with nobody ahead of it, and needs a validation or a creation. If that is synchronous, the call
   * has no need to wait, but we learn this only by starting the work. The call itself cannot join the queue yet, because
   * the runner may still refuse it. So a placeholder joins the queue, for as long as the loop has something to do.
   *
   * Returns the resource that the placeholder got, if any. Throws the error that the placeholder got, if any.
   */
  #tryPrepareNow({ operation, payload }: Call<R>): PooledResource<R> | undefined {
    const { signal, timeout, waitTimeout } = payload.options ?? {};
    // A caller that will not wait gets nothing from an empty pool, and so causes no creation.
    if (this.resources.idle === 0 && (timeout === 0 || waitTimeout === 0)) return undefined;
    if (this.#loop.isRunning) return undefined;

    let resource: PooledResource<R> | undefined;
    let failure: Failure | undefined;
    const onGrant = (given: unknown): void => {
      resource = given as PooledResource<R>;
    };
    const onFail = (error: unknown): void => {
      failure = { error };
    };
    payload.arrivedFirst = true;
    this.resources.limitNeeded(0);
    this.#placeholder = internalWaiter(this, operation, payload, onGrant, onFail, { signal }).join(
      this.waiters,
    );
    this.#loop.catchUp(Infinity);
    this.#placeholder.discard();
    this.#placeholder = undefined;
    if (failure !== undefined) throw failure.error;
    return resource;
  }

  #step(): boolean {
    // A placeholder has its outcome before the real call does. If the loop went on now, it could serve a later caller
    // ahead of that call. So the loop stops here, and `acquire` or `run` starts it again.
    if (this.#placeholder?.pending === false) return false;
    this.resources.limitNeeded(this.waiters.size);
    if (this.resources.step(this.#firstServable() === undefined ? 0 : this.waiters.size)) return true;
    if (this.isStopping && this.waiters.size === 0) this.#finishStop();
    return false;
  }

  /** Every caller has been served or rejected, so the stop ends as soon as the last resource is gone. */
  #finishStop(): void {
    if (this.shutdown.phase === 'stopped') return;
    this.#abortPreparations();
    if (this.resources.size === 0) this.shutdown.finish(this.resources.cleanupFailure);
  }

  #abortPreparations(): void {
    this.resources.abortPreparations(() => stoppedError(this, 'acquire'));
  }

  /** The first waiting caller, unless its signal has aborted. That caller's cancellation is about to call `withdrawn`. */
  #firstServable(): Call<R> | undefined {
    return isCancelPending(this.waiters.first) ? undefined : this.waiters.first;
  }

  #lend(call: Call<R>, resource: PooledResource<R>): void {
    this.leased++;
    call.payload.call = call;
    call.payload.resource = resource;
    if (call.job !== undefined) this.#runs.push(call.payload);
  }

  #takeBack(resource: PooledResource<R>, isBroken: boolean): void {
    this.leased--;
    if (isBroken) this.resources.destroy(resource.value);
    else this.resources.giveBack(resource);
    this.update();
  }
}
