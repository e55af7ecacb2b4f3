import { type Failure, isCancellation } from '../failure.js';
import { hooks, type Observer } from '../hooks.js';
import { type CallerContext, captureContext } from '../platform/async-context.js';
import { soon } from '../schedule/time-slice.js';
import { adopt } from '../thenable.js';
import type { Resource } from '../wait/resource.js';
import { Context, userContextOf, type Parent, type Task } from './context.js';
import { enterTask, leaveTask, mayNest } from './stack-depth.js';

/** The code that a job runs. It takes an input so that one function can serve many jobs, with no closure for each. */
type Body<I> = (input: I, context: Context) => unknown;

/** Receives the outcome of a job. Neither function may throw. */
export interface JobListener {
  readonly returned: (value: unknown) => void;
  readonly threw: (error: unknown) => void;
  /** Set if `returned` calls `Context.addResult` itself. For a listener of many jobs, that saves a closure for each. */
  readonly addsResult?: boolean;
}

/** The part of a pause token that counts running work. A pause takes hold when the count reaches zero. */
export interface WorkCounter {
  enter(): void;
  leave(): void;
}

/**
 * One run of a user's function. A job gives the function its signal, runs it in the async context of its caller, shows
 * it to the deadlock detector, and counts it as work for a pause.
 */
export class Job {
  // The fields are only declared, for the same reason as Waiter's.
  declare readonly context: Context;
  /** What the job holds while it runs. */
  declare readonly resource: Resource;
  /** How much of the resource the job holds. */
  declare readonly weight: number;
  /** The async context in which the function runs. */
  declare readonly caller: CallerContext;
  declare hasStarted: boolean;
  declare hasEnded: boolean;
  declare private pause: WorkCounter | undefined;

  /** `parent` is usually the caller's signal. After the job has ended, aborting `parent` still aborts the job's signal. */
  constructor(resource: Resource, parent?: Parent, weight = 1, caller: CallerContext = captureContext()) {
    this.context = new Context(parent);
    this.resource = resource;
    this.weight = weight;
    this.caller = caller;
    this.hasStarted = this.hasEnded = false;
    this.pause = undefined;
  }

  /** The reason for which the job was aborted, if it was. */
  get abortedWith(): Failure | undefined {
    return Context.abortedWith(this.context);
  }

  abort(reason: unknown): void {
    if (hooks.scheduler?.isCrashed(this)) return;
    Context.abort(this.context, reason);
  }

  /** Whether the job was aborted, and `error` is only its function's way of giving up. */
  isCancellation(error: unknown): boolean {
    return this.abortedWith !== undefined && isCancellation(error, this.abortedWith.error);
  }

  /** Makes `pause` wait for this job, from now until the job ends or `stopCountingAsWork` is called. */
  countAsWork(pause: WorkCounter | undefined): void {
    if (this.hasEnded || this.pause !== undefined) return;
    this.pause = pause;
    pause?.enter();
  }

  stopCountingAsWork(): void {
    const { pause } = this;
    this.pause = undefined;
    pause?.leave();
  }

  /**
   * Runs `task`, gives its outcome to `listener`, and then ends the job. Use this for a function that has no single
   * caller, such as a factory. For a function that one caller waits for, use a `TaskRunner`.
   *
   * If the stack is too deep, the task starts from a microtask. If the job is aborted before that, the task never
   * starts, and `listener.threw` gets the reason.
   */
  launch(task: Task<unknown>, listener: JobListener, afterEnd?: () => void): void {
    const ending: JobListener = {
      returned: (value) => {
        listener.returned(value);
        this.end();
        afterEnd?.();
      },
      threw: (error) => {
        listener.threw(error);
        this.end();
        afterEnd?.();
      },
    };
    if (mayNest()) return this.perform(callTask, task, ending);
    soon(this.resource, '', () => {
      if (this.abortedWith === undefined) this.perform(callTask, task, ending);
      else ending.threw(this.abortedWith.error);
    });
  }

  /** Runs `body` in this stack, and gives its outcome to `listener`, which must call `end`. It never throws. */
  perform<I>(body: Body<I>, input: I, listener: JobListener): void {
    let result: unknown;
    enterTask();
    try {
      result = this.start(body, input, listener);
    } catch (error) {
      leaveTask();
      return listener.threw(error);
    }
    leaveTask();
    if (!(result instanceof Promise)) listener.returned(result);
  }

  /**
   * Calls `body`, and returns its value or a `Promise`, or throws. `listener` hears only the outcome of a promise.
   * Call `end` once the outcome is known.
   */
  start<I>(body: Body<I>, input: I, listener?: JobListener): unknown {
    this.hasStarted = true;
    return this.caller.runInAsyncScope(invoke<I>, undefined, this, body, input, listener);
  }

  /** The function has returned, or will never be called. */
  end(): void {
    this.hasEnded = true;
    if (hooks.observers !== undefined) announceEnd(this, hooks.observers);
    Context.endCall(this.context);
    this.stopCountingAsWork();
  }
}

/**
 * This runs in the caller's async context, and two more things have to happen there besides the call itself:
 * - Some thenables, such as query builders, start their work only when `then` is called. So we adopt them here.
 * - A promise's callback keeps the context in which it was attached. If we attached `listener` outside, it would keep
 *   the context of whichever job made room for this one, and so would every job after it.
 */
function invoke<I>(job: Job, body: Body<I>, input: I, listener: JobListener | undefined): unknown {
  const result =
    hooks.observers === undefined
      ? adopt(body(input, job.context))
      : invokeObserved(job, hooks.observers, body, input);
  if (result instanceof Promise) {
    if (listener === undefined) return result;
    return result.then(listener.addsResult ? listener.returned : addingResult(job, listener), listener.threw);
  }
  Context.addResult(job.context, result);
  return result;
}

function addingResult(job: Job, listener: JobListener): JobListener['returned'] {
  return (value) => {
    Context.addResult(job.context, value);
    listener.returned(value);
  };
}

function invokeObserved<I>(job: Job, observers: readonly Observer[], body: Body<I>, input: I): unknown {
  let call = (): unknown => adopt(body(input, job.context));
  for (const observer of observers) {
    const inner = call;
    if (observer.started !== undefined) call = () => observer.started?.(job, inner);
  }
  return call();
}

function announceEnd(job: Job, observers: readonly Observer[]): void {
  for (const observer of observers) observer.ended?.(job);
}

/** The body of a job whose input is a plain task. */
export function callTask(task: Task<unknown>, context: Context): unknown {
  return task(userContextOf(context));
}
