// The attempts of one call under a retry policy. Invariants:
// - Attempts never overlap, and the call settles only when none is running. Once the call is aborted, no other starts.
// - Each attempt's signal either aborts, because its outcome is discarded, or is handed on with that outcome.
import { isError } from '../core/arguments.js';
import { done } from '../core/breath.js';
import { Context, faceOf, ownSignal, type TaskContext } from '../core/context.js';
import { abortError, echoes, type Failure, withCause } from '../core/failure.js';
import type { Owner } from '../core/seam.js';
import type { Trial } from '../limit/circuit.js';
import { type Throttle, throttled } from '../limit/throttle.js';
import { withDeadline } from '../time/deadline.js';
import { sleep } from '../time/sleep.js';
import type { LastAttempt } from './backoff.js';
import type { RetryPlan } from './retry-policy.js';

/** What `retry` passes to each attempt. Its `signal` also aborts once the attempt's outcome is discarded. */
export interface AttemptContext extends TaskContext {
  /** The number of this attempt, from 1. */
  readonly attempt: number;
}

class Attempt extends Context implements AttemptContext {
  readonly attempt: number;

  constructor(attempt: number) {
    super();
    this.attempt = attempt;
  }
}

export const RETRY: Owner = { label: 'retry' };

export class Attempts<T> {
  readonly #plan: RetryPlan<T>;
  readonly #throttle: Throttle;
  readonly #call: Context;
  #lastFailure: Failure | undefined;

  constructor(plan: RetryPlan<T>, throttle: Throttle, call: Context) {
    this.#plan = plan;
    this.#throttle = plan.circuit === undefined ? throttle : { ...throttle, circuit: plan.circuit };
    this.#call = call;
  }

  async run(task: (context: AttemptContext) => T | PromiseLike<T>): Promise<T> {
    const { attemptTimeout, circuit } = this.#plan;
    const { pause } = this.#throttle;
    for (let attempt = 1; ; attempt++) {
      const context = Context.part(this.#call, new Attempt(attempt));
      let trial: Trial | undefined;
      const last = await throttled(this.#throttle, this.#call, (pass): Promise<LastAttempt<T>> => {
        ({ trial } = pass);
        // Held until the callbacks have returned: they are the user's work too.
        pause?.enter();
        return withDeadline(`attempt ${attempt}`, attemptTimeout, context, () => task(faceOf(context))).then(
          (result) => ({ result }),
          (error: unknown) => ({ error }),
        );
      });

      let delay: number | undefined;
      let kept = false;
      try {
        delay = await this.#delayAfter(context, last, trial);
        kept = delay === undefined;
      } finally {
        trial?.end();
        if (kept) Context.release(context);
        else Context.discard(context, () => abortError(`the outcome of attempt ${attempt} was discarded`));
        pause?.leave();
      }
      if (delay === undefined) {
        if ('error' in last) throw last.error;
        return last.result as T;
      }
      circuit?.check(delay);
      await (delay > 0 ? sleep(delay, { signal: ownSignal(this.#call) }) : done(RETRY, ''));
    }
  }

  /** Gives the call's own `TimeoutError` the error of the last attempt that failed by itself, as its cause. */
  explain(overrun: unknown): void {
    if (this.#lastFailure !== undefined) withCause(overrun as Error, this.#lastFailure.error);
  }

  /** Tells the breaker, and asks the plan's callbacks. `undefined` means that this attempt was the last. */
  async #delayAfter(
    context: Attempt,
    last: LastAttempt<T>,
    trial: Trial | undefined,
  ): Promise<number | undefined> {
    const { attempts, retryOnError, retryOnResult, onRetry, delayAfter, circuit } = this.#plan;
    const { attempt } = context;
    const overrun = Context.abortion(context);
    const abortion = Context.abortion(this.#call);
    if (overrun !== undefined) trial?.abandoned(overrun.error);
    if ('error' in last && !(abortion && stemsFrom(last.error, abortion.error)))
      this.#lastFailure = { error: last.error };
    if (abortion !== undefined) return undefined;

    let again: unknown;
    if ('error' in last) {
      trial?.threw(last.error);
      again = attempt < attempts && (retryOnError === undefined || (await retryOnError(last.error, attempt)));
    } else if (attempt < attempts || trial !== undefined) {
      again = await retryOnResult?.(last.result as T, attempt);
      if (again) trial?.failed(last.result);
      else trial?.succeeded();
    }
    if (!again || attempt === attempts) return undefined;

    Context.throwIfAborted(this.#call);
    const delay = delayAfter(attempt, last);
    // No retry is announced that the breaker is sure to refuse.
    circuit?.check(delay);
    await onRetry?.({ ...last, attempt, delay });
    return delay;
  }
}

/** Whether `error` passes on an abort for `reason`, however often wrapped. As that reason's cause it would make a ring. */
function stemsFrom(error: unknown, reason: unknown): boolean {
  const chain = new Set<unknown>([error]);
  for (const link of chain) if (isError(link) && 'cause' in link) chain.add(link.cause);
  return chain.has(reason) || echoes(error, reason);
}
