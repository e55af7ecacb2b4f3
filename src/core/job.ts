import { type CallerContext, captureContext } from './async-context.js';
import { Context } from './context.js';
import type { Failure } from './failure.js';
import { type Observer, type Owner, seam } from './seam.js';
import { adopt, isObject } from './thenable.js';
import type { Waiter } from './waiter.js';

type Body<I> = (input: I, context: Context) => unknown;

/** One run of a user's function, in the async context of the caller that asked for it. */
export class Job {
  // Declared only, as Waiter's are.
  declare readonly context: Context;
  declare readonly owner: Owner;
  /** How much of the owner it holds while it runs. */
  declare readonly weight: number;
  declare readonly caller: CallerContext;

  constructor(owner: Owner, weight = 1, caller: CallerContext = captureContext()) {
    this.context = new Context();
    this.owner = owner;
    this.weight = weight;
    this.caller = caller;
  }

  /** Set once nobody wants the result. */
  get abortion(): Failure | undefined {
    return Context.abortion(this.context);
  }

  abort(reason: unknown): void {
    Context.abort(this.context, reason);
  }

  /** Returns the body's value or a native promise of it, or throws. `end` must follow once it has settled. */
  start<I>(body: Body<I>, input: I): unknown {
    if (seam.observers !== undefined) return this.startObserved(seam.observers, body, input);
    const result = this.caller.runInAsyncScope(body, undefined, input, this.context);
    return result instanceof Promise || !isObject(result) ? result : this.adopt(result);
  }

  end(): void {
    if (seam.observers !== undefined) this.endObserved(seam.observers);
  }

  /**
   * Runs `task`, gives its outcome to `waiter` if that still waits, and then calls `after`. Never throws.
   * For a task that is still running, it gives a promise of that moment, which never rejects.
   */
  run(task: (context: Context) => unknown, waiter: Waiter, after?: () => void): PromiseLike<void> | void {
    const finish = (succeeded: boolean, value: unknown): void => {
      this.end();
      if (succeeded) waiter.grant(value);
      else waiter.fail(value);
      after?.();
    };
    let result: unknown;
    try {
      result = this.start(callTask, task);
    } catch (error) {
      return finish(false, error);
    }
    if (!(result instanceof Promise)) return finish(true, result);
    return result.then(
      (value) => finish(true, value),
      (error: unknown) => finish(false, error),
    );
  }

  // A lazy thenable starts its work in `then`, so it is adopted inside the caller's context too.
  private adopt(result: unknown): unknown {
    return this.caller.runInAsyncScope(adopt, undefined, result);
  }

  private endObserved(observers: readonly Observer[]): void {
    for (const observer of observers) observer.ended?.(this);
  }

  private startObserved<I>(observers: readonly Observer[], body: Body<I>, input: I): unknown {
    let call = (): unknown => adopt(body(input, this.context));
    for (const observer of observers) {
      const inner = call;
      if (observer.started !== undefined) call = () => observer.started?.(this, inner);
    }
    return this.caller.runInAsyncScope(call, undefined);
  }
}

export function callTask(task: (context: Context) => unknown, context: Context): unknown {
  return task(context);
}
