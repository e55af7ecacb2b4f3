// The life of a call such as `semaphore.run(task, options)`, written once for every primitive:
//
//   check the options ──► tryAdmit ── yes ─────────────────────► start the task ──► release
//                            │ no                           ▲
//                            └─► may it wait? ─► enqueue ─► admit
//
// The runner handles the signal, the three timeouts, `maxWaiting`, the depth of the stack, and the caller's async
// context. A primitive supplies only a `Policy`, which says who may go next.
//
// Invariants:
// - `release` is called exactly once for each admitted `run`: when its task has really returned, or, if the caller
//   gave up between the admission and the start, in place of the start. Only `takeBack` ends an admission otherwise.
// - Tasks start in the order in which they were admitted.
// - `admit` never starts a task itself: the task starts in a later microtask. So `admit` runs none of the user's code,
//   and a policy may call it in the middle of updating its own state.
import { checkFunction } from '../arguments.js';
import { Ring } from '../collections/ring.js';
import { type Failure, reasonOf } from '../failure.js';
import { hooks } from '../hooks.js';
import { checkRunOptions, type MaxWaitingOptions, type RunOptions, throwIfAborted } from '../options.js';
import { DrainLoop } from '../schedule/drain-loop.js';
import { rejected, resolved, soon } from '../schedule/time-slice.js';
import type { Resource } from '../wait/resource.js';
import { WaitLimit } from '../wait/wait-limit.js';
import { announce, Waiter } from '../wait/waiter.js';
import { type Context, userContextOf, type Task, type TaskContext } from './context.js';
import type { ErrorSink } from './error-sink.js';
import { Job } from './job.js';
import { mayNest } from './stack-depth.js';

/** What `Policy.prepare` works out about one call. */
export interface CallDetails<P> {
  /** The policy's own data about the call. It becomes `call.payload`. */
  readonly payload: P;
  /** What the call waits for, if that is only a part of the primitive, such as one key. By default, the policy. */
  readonly resource?: Resource;
  /** How much of the resource the task holds, for deadlock detection. By default, 1. */
  readonly weight?: number;
}

/**
 * What a primitive tells a `TaskRunner`. A call is a `Waiter`, and `call.job` is set if it came from `run`.
 * `P` is the type of a call's payload, and `I` is that of the input from which `prepare` makes the payload.
 */
export interface Policy<P = undefined, I = undefined> extends Resource {
  /** Checks the arguments that only this primitive has, such as a weight. It must change no state. */
  prepare?(input: I): CallDetails<P>;
  /**
   * Takes what the call needs and returns true, if that is possible now without passing an earlier caller. Otherwise
   * it takes nothing, and returns false. To reject the call, as after disposal, throw the error.
   */
  tryAdmit(call: Waiter<P>): boolean;
  /**
   * The number of callers that count towards `maxWaiting` for this call. Return `undefined` if the call is to be queued
   * but is not really waiting, as when its start has only been put off. Such a call is never refused.
   */
  countWaiting(call: Waiter<P>): number | undefined;
  /** Keeps a call that has to wait. When its turn comes, take what it needs and pass it to `TaskRunner.admit`. */
  enqueue(call: Waiter<P>): void;
  /** Hears that a call may not wait, because of `maxWaiting` or a timeout of 0. The call will reject with `error`. */
  onRefusal?(call: Waiter<P>, error: Error): void;
  /** Gives back what an admitted `run` held. `failure` is what its task threw. `call.job.hasStarted` tells if it ran. */
  release(call: Waiter<P>, failure: Failure | undefined): void;
  /** Calls the user's task, for a primitive that passes other arguments than the context, or has more to do around it. */
  invoke?(task: Task<unknown>, context: TaskContext, call: Waiter<P>): unknown;
  /** Sees a task's error before the waiting caller does. A promise delays the rejection and the release, and must not reject. */
  inspectError?(call: Waiter<P>, error: unknown): Promise<void> | undefined;
  /** What an admitted `acquire` resolves with. The caller then holds what was taken, so `release` is not called. */
  permitFor?(call: Waiter<P>): unknown;
}

/** A job, with the two arguments of `run` that are needed only when it starts. */
class TaskJob extends Job {
  declare task: Task<unknown>;
  declare runTimeout: number | undefined;
}

const NO_DETAILS: CallDetails<undefined> = { payload: undefined };

export class TaskRunner<P = undefined, I = undefined> {
  readonly #policy: Policy<P, I>;
  readonly #waitLimit: WaitLimit;
  readonly #errors: ErrorSink | undefined;
  /** The calls that have been admitted and have yet to start. */
  readonly #admitted = new Ring<Waiter<P>>();
  readonly #startLoop: DrainLoop;

  /** `options` are those of the primitive's constructor. `errors` gets the error of a task whose caller has left. */
  constructor(policy: Policy<P, I>, options?: MaxWaitingOptions, errors?: ErrorSink) {
    this.#policy = policy;
    this.#waitLimit = new WaitLimit(options);
    this.#errors = errors;
    this.#startLoop = new DrainLoop(policy, 'run', { step: () => this.#startNext() });
  }

  /** How many calls `maxWaiting` has refused, for `stats()`. */
  get refused(): number {
    return this.#waitLimit.refused;
  }

  /** Runs `task` once the policy admits it, and settles as the task does. `input` goes to `Policy.prepare`. */
  run<T>(operation: string, task: Task<T>, options: RunOptions | undefined, input?: I): Promise<T> {
    let call: Waiter<P>;
    let isAdmitted: boolean;
    try {
      checkFunction('task', task);
      const { payload, resource = this.#policy, weight } = this.#check(options, input);
      const job = new TaskJob(resource.isDetached ? this.#policy : resource, options?.signal, weight);
      job.task = task;
      job.runTimeout = options?.runTimeout;
      call = new Waiter(resource, operation, payload, job);
      isAdmitted = this.#tryAdmit(call, options);
    } catch (error) {
      return rejected(this.#policy, operation, error);
    }
    if (!isAdmitted) return this.#enqueue(call, options);

    const result = call.wait<T>(options);
    // The policy may have run a callback of the user's, which may have aborted the signal.
    if (options?.signal?.aborted) call.cancel(reasonOf(options.signal));
    if (this.#admitted.size === 0 && mayNest()) {
      this.start(call);
    } else {
      call.limitPhase('waiting', options?.waitTimeout);
      this.admit(call);
    }
    return result;
  }

  /** Waits until the policy admits the call, and resolves with `Policy.permitFor`. It runs no function. */
  acquire<T>(operation: string, options: RunOptions | undefined, input?: I): Promise<T> {
    let call: Waiter<P>;
    let isAdmitted: boolean;
    try {
      const { payload, resource = this.#policy } = this.#check(options, input);
      call = new Waiter(resource, operation, payload);
      isAdmitted = this.#tryAdmit(call, options);
    } catch (error) {
      return rejected(this.#policy, operation, error);
    }
    if (!isAdmitted) return this.#enqueue(call, options);
    return resolved(call.resource, operation, this.#policy.permitFor?.(call) as T);
  }

  /** The policy has taken what a waiting call needs. This removes the call from its queue, and lets it go ahead. */
  admit(call: Waiter<P>): void {
    if (call.job === undefined) return call.grant(this.#policy.permitFor?.(call));
    call.leave();
    this.#admitted.push(call);
    // Each call gets a microtask of its own, which keeps its place among callers that were granted an `acquire`.
    soon(call.resource, call.operation, this.#startOne);
  }

  /**
   * `admit` for a policy that has a `DrainLoop` of its own, and is ready for the user's code to run. The task is called
   * before this returns.
   */
  start(call: Waiter<P>): void {
    const job = call.job as TaskJob;
    call.leave();
    if (!call.pending) return this.#finish(call, undefined);
    if (job.runTimeout === undefined) call.limitPhase('running', undefined);
    // The timer will run the task's abort listeners, which should see the store of the task's own caller.
    else job.caller.runInAsyncScope(() => call.limitPhase('running', job.runTimeout), undefined);
    job.perform(this.#invoke, call, {
      returned: (value) => {
        call.grant(value);
        this.#finish(call, undefined);
      },
      threw: (error) => {
        const inspection = call.pending ? this.#policy.inspectError?.(call, error) : undefined;
        if (inspection === undefined) this.#fail(call, error);
        else void inspection.then(() => this.#fail(call, error));
      },
    });
  }

  /**
   * Undoes `admit` for the calls that have not started yet, as when a pause begins just after their admission. Returns
   * them in order, including any whose caller has left. `release` is not called for them.
   */
  takeBack(matches: (call: Waiter<P>) => boolean = () => true): Waiter<P>[] {
    const calls = this.#admitted.drain();
    for (const call of calls) if (!matches(call)) this.#admitted.push(call);
    return calls.filter(matches);
  }

  #check(options: RunOptions | undefined, input: I | undefined): CallDetails<P> {
    checkRunOptions(options);
    const details = this.#policy.prepare?.(input as I) ?? (NO_DETAILS as CallDetails<P>);
    throwIfAborted(options?.signal);
    return details;
  }

  /** Returns true if the call is admitted, and false if it may wait. Otherwise it throws the reason for refusing it. */
  #tryAdmit(call: Waiter<P>, options: RunOptions | undefined): boolean {
    const policy = this.#policy;
    if (policy.tryAdmit(call)) return true;
    throwIfAborted(options?.signal);
    const waiting = policy.countWaiting(call);
    if (waiting === undefined) return false;
    const refusal = this.#waitLimit.refusal(call.resource, call.operation, waiting, options);
    if (refusal === undefined) return false;
    policy.onRefusal?.(call, refusal);
    throw refusal;
  }

  #enqueue<T>(call: Waiter<P>, options: RunOptions | undefined): Promise<T> {
    const result = call.begin<T>(options);
    call.limitPhase('waiting', options?.waitTimeout);
    this.#policy.enqueue(call);
    if (hooks.observers !== undefined && call.pending) announce('parked', call);
    return result;
  }

  readonly #startOne = (): void => this.#startLoop.run(1);

  /** Starts the oldest admitted call. Returns whether others were waiting behind it. */
  #startNext(): boolean {
    const count = this.#admitted.size;
    if (count > 0) this.start(this.#admitted.shift());
    return count > 1;
  }

  readonly #invoke = (call: Waiter<P>, context: Context): unknown => {
    const { task } = call.job as TaskJob;
    const policy = this.#policy;
    return policy.invoke === undefined
      ? task(userContextOf(context))
      : policy.invoke(task, userContextOf(context), call);
  };

  #fail(call: Waiter<P>, error: unknown): void {
    if (call.pending) call.fail(error);
    else this.#errors?.offerUndelivered(call.job as Job, error);
    this.#finish(call, { error });
  }

  #finish(call: Waiter<P>, failure: Failure | undefined): void {
    (call.job as Job).end();
    this.#policy.release(call, failure);
  }
}
