// The attempts of one call under a retry policy. Invariants:
// - Attempts never overlap, and the call settles only when none is running. Once the call is aborted, no other starts.
// - Each attempt's signal either aborts, because its outcome is discarded, or is handed on with that outcome.
import { isError } from '../../core/arguments.js';
import { done } from '../../core/schedule/time-slice.js';

import { Context, faceOf, ownSignal, type TaskContext } from '../../core/run/context.js';
import { extend } from '../../core/extend.js';
import { abortError, isCancellation, type Failure, withCause } from '../../core/failure.js';
import type { Resource } from '../../core/wait/resource.js';
import type { BreakerCall } from '../../limit/breaker/circuit.js';
import { type Throttle, throttled } from '../../limit/throttle.js';
import { type StartDeadline, withDeadline } from '../../time/with-deadline.js';
import { sleep } from '../../time/sleep.js';
import type { LastAttempt } from './backoff.js';
import type { RetryPlan } from './retry-policy.js';

/**
 * The argument that {@link retry} passes to each attempt.
 *
 * Each attempt has its own `signal`. That signal aborts when the call is aborted or times out, and when
 * `attemptTimeout` passes. It also aborts when `retry` discards the attempt's result or error in order to try
 * again, which frees the connection of a response that nobody will read. The `backoff` function and `onRetry`
 * run before that abort, so `onRetry` can still read the response.
 */
export interface AttemptContext extends TaskContext {
  /** The number of this attempt. The first attempt is 1. */
  readonly attempt: number;
}

export class Attempt extends Context implements AttemptContext {
  readonly attempt: number;

  constructor(attempt: number) {
    super();
    this.attempt = attempt;
  }
}

/** A first attempt that was made with no `Attempts`, and threw. */
export interface FirstFailure {
  readonly context: Attempt;
  readonly error: unknown;
}

/** How a stage takes part in the attempts of its call. It also releases the call's context, and with it the last attempt's. */
export interface Manner {
  /** Whether the attempt that has just ended must be the last. */
  readonly final: boolean;
  readonly startDeadline: StartDeadline;
  equip(attempt: Context): void;
  /** The wait before the next attempt. */
  between(backoff: Promise<void>): Promise<void>;
}

interface Made<T> {
  readonly last: LastAttempt<T>;
  readonly trial: BreakerCall | undefined;
}

export const RETRY: Resource = { label: 'retry' };

export class Attempts<T> {
  readonly #plan: RetryPlan<T>;
  readonly #throttle: Throttle;
  readonly #call: Context;
  readonly #manner: Manner | undefined;
  #lastFailure: Failure | undefined;

  constructor(plan: RetryPlan<T>, throttle: Throttle, call: Context, manner?: Manner) {
    this.#plan = plan;
    this.#throttle = plan.circuit === undefined ? throttle : extend(throttle, { circuit: plan.circuit });
    this.#call = call;
    this.#manner = manner;
  }

  async run(task: (context: AttemptContext) => T | PromiseLike<T>, first?: FirstFailure): Promise<T> {
    const { circuit } = this.#plan;
    const { pause } = this.#throttle;
    const manner = this.#manner;
    for (let attempt = 1; ; attempt++, first = undefined) {
      const context = Context.part(this.#call, first?.context ?? new Attempt(attempt));
      manner?.equip(context);
      const { last, trial } = first
        ? { last: { error: first.error }, trial: undefined }
        : await this.#make(task, context);

      let delay: number | undefined;
      let kept = false;
      try {
        delay = await this.#delayAfter(context, last, trial);
        kept = delay === undefined;
      } finally {
        trial?.end();
        if (!kept)
          Context.discard(context, () => abortError(`the outcome of attempt ${attempt} was discarded`));
        else if (manner === undefined) Context.release(context);
        pause?.leave();
      }
      if (delay === undefined) {
        if ('error' in last) throw last.error;
        return last.result as T;
      }
      circuit?.check(delay);
      const backoff = delay > 0 ? sleep(delay, { signal: ownSignal(this.#call) }) : done(RETRY, '');
      await (manner?.between(backoff) ?? backoff);
    }
  }

  /** Gives the call's own `TimeoutError` the error of the last attempt that failed by itself, as its cause. */
  explain(overrun: unknown): void {
    if (this.#lastFailure !== undefined) withCause(overrun as Error, this.#lastFailure.error);
  }

  #make(task: (context: AttemptContext) => T | PromiseLike<T>, context: Attempt): Promise<Made<T>> {
    const { cost, pause, circuit } = this.#throttle;
    const start = (): T | PromiseLike<T> => task(faceOf(context));
    const make = (trial?: BreakerCall): Promise<Made<T>> =>
      // The pause is held on until the callbacks have returned: they are the user's work too.
      withDeadline(
        `attempt ${context.attempt}`,
        this.#plan.attemptTimeout,
        context,
        start,
        undefined,
        this.#manner?.startDeadline.bind(this.#manner),
      ).then(
        (result) => (pause?.enter(), { last: { result }, trial }),
        (error: unknown) => (pause?.enter(), { last: { error }, trial }),
      );
    if (cost || pause || circuit) return throttled(this.#throttle, this.#call, (pass) => make(pass.trial));
    Context.throwIfAborted(this.#call);
    return make();
  }

  /** Tells the breaker, and asks the plan's callbacks. `undefined` means that this attempt was the last. */
  async #delayAfter(
    context: Attempt,
    last: LastAttempt<T>,
    trial: BreakerCall | undefined,
  ): Promise<number | undefined> {
    const { retryOnError, retryOnResult, onRetry, delayAfter, circuit } = this.#plan;
    const { attempt } = context;
    const attempts = this.#manner?.final ? attempt : this.#plan.attempts;
    const overrun = Context.abortedWith(context);
    const aborted = Context.abortedWith(this.#call);
    if (overrun !== undefined) trial?.abandoned(overrun.error);
    if ('error' in last && !(aborted && stemsFrom(last.error, aborted.error)))
      this.#lastFailure = { error: last.error };
    if (aborted !== undefined) return undefined;

    let again: unknown;
    if ('error' in last) {
      const judging = trial?.threw(last.error);
      if (judging !== undefined) await judging;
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
  return chain.has(reason) || isCancellation(error, reason);
}
