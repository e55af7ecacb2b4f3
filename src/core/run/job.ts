import { type CallerContext, captureContext } from '../platform/async-context.js';
import { Context, faceOf, type Parent, type Task } from './context.js';
import { isCancellation, type Failure } from '../failure.js';
import { type Observer, type Resource, hooks } from '../hooks.js';
import { adopt } from '../thenable.js';
import { limitRunning, type Waiter } from '../wait/waiter.js';

type Body<I> = (input: I, context: Context) => unknown;

/** Hears how a body's promise settled. Neither may throw. */
export interface JobListener {
  readonly returned: (value: unknown) => void;
  readonly threw: (error: unknown) => void;
}

/** Hears that a task has ended, and whether its caller still waited. One function can serve all an owner's jobs. */
type After<P> = (failure: Failure | undefined, heard: boolean, waiter: Waiter<P>) => void;

/** A task may be called in its caller's stack, so tasks that start one another would nest without end. */
const DEEPEST = 32;
let depth = 0;

/** False when a task has to start from a stack of its own. */
export function mayNest(): boolean {
  return depth < DEEPEST;
}

/** One run of a user's function, in the async context of the caller that asked for it. */
export class Job {
  // Declared only, as Waiter's are.
  declare readonly context: Context;
  declare readonly resource: Resource;
  /** How much of the owner it holds while it runs. */
  declare readonly weight: number;
  declare readonly caller: CallerContext;
  /** Milliseconds after which `run` gives up on its task. */
  declare runTimeout: number | undefined;

  /** Once the job has ended, its signal follows `parent`. */
  constructor(resource: Resource, parent?: Parent, weight = 1, caller: CallerContext = captureContext()) {
    this.context = new Context(parent);
    this.resource = resource;
    this.weight = weight;
    this.caller = caller;
    this.runTimeout = undefined;
  }

  /** Set once nobody wants the result. */
  get abortedWith(): Failure | undefined {
    return Context.abortedWith(this.context);
  }

  /** Whether `error` only passes on the reason for which the job was aborted. */
  isCancellation(error: unknown): boolean {
    return this.abortedWith !== undefined && isCancellation(error, this.abortedWith.error);
  }

  abort(reason: unknown): void {
    Context.abort(this.context, reason);
  }

  /**
   * Returns the body's value or a `Promise`, or throws. `end` must follow once it has settled.
   * `listener` is attached in the caller's context, or each job that it starts would inherit and keep the first one's.
   */
  start<I>(body: Body<I>, input: I, listener?: JobListener): unknown {
    return this.caller.runInAsyncScope(invoke<I>, undefined, this, body, input, listener);
  }

  end(): void {
    if (hooks.observers !== undefined) endObserved(this, hooks.observers);
    Context.release(this.context);
  }

  /**
   * Runs `task`, gives its outcome to `waiter` if that still waits, and then calls `after`. Never throws.
   */
  run<P>(task: Task<unknown>, waiter: Waiter<P>, after?: After<P>): void {
    const run: Run<P> = { job: this, waiter, after };
    // Bound, since a new closure's first call takes a detour to find its code.
    const listener: JobListener = { returned: (returned<P>).bind(run), threw: (threw<P>).bind(run) };
    // Its timer runs the task's abort listeners, and this may be the stack of the caller who made room.
    if (this.runTimeout !== undefined)
      this.caller.runInAsyncScope(limitRunning, undefined, waiter, this.runTimeout);
    this.perform(callTask, task, listener);
  }

  /** `start` that gives every outcome to `listener`, which must call `end`. Never throws. */
  perform<I>(body: Body<I>, input: I, listener: JobListener): void {
    let result: unknown;
    depth++;
    try {
      result = this.start(body, input, listener);
    } catch (error) {
      depth--;
      return listener.threw(error);
    }
    depth--;
    if (!(result instanceof Promise)) listener.returned(result);
  }
}

interface Run<P> {
  readonly job: Job;
  readonly waiter: Waiter<P>;
  readonly after: After<P> | undefined;
}

function returned<P>(this: Run<P>, value: unknown): void {
  const { job, waiter, after } = this;
  const heard = waiter.pending;
  waiter.grant(value);
  job.end();
  after?.(undefined, heard, waiter);
}

function threw<P>(this: Run<P>, error: unknown): void {
  const { job, waiter, after } = this;
  const heard = waiter.pending;
  waiter.fail(error);
  job.end();
  after?.({ error }, heard, waiter);
}

function invoke<I>(job: Job, body: Body<I>, input: I, listener: JobListener | undefined): unknown {
  // A lazy thenable starts its work in `then`, so it is adopted inside the caller's context too.
  const result =
    hooks.observers === undefined
      ? adopt(body(input, job.context))
      : invokeObserved(job, hooks.observers, body, input);
  return listener !== undefined && result instanceof Promise
    ? result.then(listener.returned, listener.threw)
    : result;
}

function invokeObserved<I>(job: Job, observers: readonly Observer[], body: Body<I>, input: I): unknown {
  let call = (): unknown => adopt(body(input, job.context));
  for (const observer of observers) {
    const inner = call;
    if (observer.started !== undefined) call = () => observer.started?.(job, inner);
  }
  return call();
}

function endObserved(job: Job, observers: readonly Observer[]): void {
  for (const observer of observers) observer.ended?.(job);
}

export function callTask(task: Task<unknown>, context: Context): unknown {
  return task(faceOf(context));
}
