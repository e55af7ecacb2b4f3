// The loop that makes the attempts of one call, for `retry` and for the `retry` option of a pipeline's stage:
//
//   wait for a permit ──► run the task ──► tell the breaker, ask the callbacks ──► clean up ──► back off, and repeat
//                         └─────────────────── the permit is held ────────────────────┘
//
// Invariants:
// - Attempts never overlap, and the call settles only when no attempt or callback is running.
// - Once the call has been aborted, no further attempt starts.
// - An attempt's outcome either becomes the outcome of the call, or is discarded. If it is discarded, the attempt's
//   signal aborts.
// - Each result of the task is either returned or given to `onDrop`, exactly once.
import { isError } from '../../core/arguments.js';
import { extend } from '../../core/extend.js';
import { abortError, type Failure, isCancellation } from '../../core/failure.js';
import { Context, userContextOf, internalSignal, type TaskContext } from '../../core/run/context.js';
import { report } from '../../core/run/error-sink.js';
import { done } from '../../core/schedule/time-slice.js';
import type { Resource } from '../../core/wait/resource.js';
import type { StartPermit } from '../../limit/admission-gate.js';
import type { BreakerCall } from '../../limit/breaker/circuit.js';
import { type Throttle, throttled } from '../../limit/throttle.js';
import { sleep } from '../../time/sleep.js';
import { type StartDeadline, withDeadline } from '../../time/with-deadline.js';
import type { LastAttempt } from './backoff.js';
import type { RetryPlan } from './retry-policy.js';

/**
 * The argument that {@link retry} passes to each attempt.
 *
 * Each attempt has its own `signal`. That signal aborts when the call is aborted or times out, and when
 * `attemptTimeout` passes. It also aborts when `retry` discards the attempt's result or error in order to try
 * again, which frees the connection of a response that nobody will read. The `backoff` function, `onRetry`
 * and `onDrop` run before that abort, so they can still read the response.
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

export type AttemptTask<T> = (context: AttemptContext) => T | PromiseLike<T>;

/** A first attempt that `retry` made on its fast path, before this loop was set up, and that threw. */
export interface FirstFailure {
  readonly context: Attempt;
  readonly error: unknown;
}

/** What a pipeline's stage adds to the attempts of its call. `retry` itself has no hooks. */
export interface StageHooks {
  /** True once the call cannot be repeated, as when its generator has yielded an item. */
  readonly final: boolean;
  /** Starts the timer for `attemptTimeout`. */
  readonly startAttemptDeadline: StartDeadline;
  /** Called with the context of each attempt, before that attempt waits for its permit. */
  prepareContext(context: Context): void;
  /** Waits for `backoff`, and for whatever else the stage needs before the next attempt. */
  waitBetweenAttempts(backoff: Promise<void>): Promise<void>;
  /** Receives an error that the call cannot throw, because the call is failing with another error. */
  reportError(error: unknown): void;
}

/** An attempt whose task has returned or thrown. */
interface EndedAttempt<T> {
  readonly context: Attempt;
  /** How the attempt counts. After its `attemptTimeout`, this is the `TimeoutError` even if the task returned. */
  readonly outcome: LastAttempt<T>;
  /** What the task returned, in time or not. It is in a box because a task may return `undefined`. */
  readonly returned?: { readonly result: T } | undefined;
  readonly breakerCall?: BreakerCall | undefined;
}

/** What follows an attempt: another attempt after `delay` ms, or the end of the call with `outcome`. */
type NextStep<T> = { readonly delay: number } | { readonly outcome: LastAttempt<T> };

export const RETRY: Resource = { label: 'retry' };

export class Attempts<T> {
  /** The latest error that an attempt threw of its own accord. It becomes the cause of the call's `TimeoutError`. */
  lastFailure: Failure | undefined;
  readonly #plan: RetryPlan<T>;
  readonly #throttle: Throttle;
  /** The context of the whole call. Aborting it also aborts the context of the current attempt. */
  readonly #call: Context;
  readonly #stage: StageHooks | undefined;

  constructor(plan: RetryPlan<T>, throttle: Throttle, call: Context, stage?: StageHooks) {
    this.#plan = plan;
    this.#throttle = plan.circuit === undefined ? throttle : extend(throttle, { circuit: plan.circuit });
    this.#call = call;
    this.#stage = stage;
  }

  async run(task: AttemptTask<T>, firstFailure?: FirstFailure): Promise<T> {
    let next = await (firstFailure === undefined ? this.#start(task, 1) : this.#takeOver(firstFailure));
    for (let attempt = 2; 'delay' in next; attempt++) {
      await this.#backOff(next.delay);
      next = await this.#start(task, attempt);
    }
    if ('error' in next.outcome) throw next.outcome.error;
    return next.outcome.result as T;
  }

  /** Makes one attempt, as soon as the rate, the pause and the breaker allow it. */
  #start(task: AttemptTask<T>, attempt: number): Promise<NextStep<T>> {
    const context = Context.attachChild(this.#call, new Attempt(attempt));
    this.#stage?.prepareContext(context);
    const { cost, pause, circuit } = this.#throttle;
    if (cost || pause || circuit)
      return throttled(this.#throttle, this.#call, (permit) => this.#runAttempt(task, context, permit));
    Context.throwIfAborted(this.#call);
    return this.#runAttempt(task, context, undefined);
  }

  #takeOver({ context, error }: FirstFailure): Promise<NextStep<T>> {
    return this.#conclude({ context: Context.attachChild(this.#call, context), outcome: { error } });
  }

  /** Runs the task and then the callbacks. The callbacks are the user's work too, so a pause waits for both. */
  async #runAttempt(
    task: AttemptTask<T>,
    context: Attempt,
    permit: StartPermit | undefined,
  ): Promise<NextStep<T>> {
    const breakerCall = permit?.breakerCall;
    // We wait for the task even after a timeout, and it may never return. So the breaker hears of the abort directly.
    // Every kind of timeout comes this way: the attempt's, the call's, a stage's, and the reason of a caller's signal.
    if (breakerCall !== undefined) Context.onAbort(context, (reason) => breakerCall.aborted(reason));

    let outcome: LastAttempt<T>;
    let returned: EndedAttempt<T>['returned'];
    try {
      const result = await withDeadline(() => task(userContextOf(context)), {
        label: `attempt ${context.attempt}`,
        ms: this.#plan.attemptTimeout,
        context,
        startDeadline: this.#stage?.startAttemptDeadline.bind(this.#stage),
        onLateResult: (lateResult) => {
          returned = { result: lateResult };
        },
      });
      returned = { result };
      outcome = returned;
    } catch (error) {
      outcome = { error };
    }
    // A limiter with `countFrom: 'finish'` must not wait for the callbacks, since they may use that limiter themselves.
    permit?.returned();
    return await this.#conclude({ context, outcome, returned, breakerCall });
  }

  /** Decides what follows an attempt, and cleans up whatever the caller will not get. It never rejects. */
  async #conclude(ended: EndedAttempt<T>): Promise<NextStep<T>> {
    const { context, outcome, returned, breakerCall } = ended;
    let next: NextStep<T>;
    try {
      next = await this.#decide(ended);
      if ('outcome' in next && 'result' in outcome && this.#dropsResultAfterAbort)
        Context.throwIfAborted(this.#call);
    } catch (error) {
      next = { outcome: { error } };
    }
    breakerCall?.end();

    const isOutcomeKept = 'outcome' in next && next.outcome === outcome;
    const isResultKept = isOutcomeKept && 'result' in outcome;
    if (returned !== undefined && !isResultKept && this.#plan.onDrop !== undefined)
      next = await this.#drop(returned.result, context, next);

    if (!isOutcomeKept) {
      Context.abortLazily(context, () =>
        abortError(`the outcome of attempt ${context.attempt} was discarded`),
      );
    } else if (this.#stage === undefined) {
      // A stage releases the call's context later, and that releases the last attempt's context with it.
      Context.endCall(context);
    }
    return next;
  }

  /**
   * `retry` never returns a result once it has been aborted. A stage does take such a result, and passes it to the
   * pipeline's `onDrop`. But no result may go to two handlers, so the policy's own `onDrop` comes first.
   */
  get #dropsResultAfterAbort(): boolean {
    return this.#stage === undefined || this.#plan.onDrop !== undefined;
  }

  /** Tells the breaker how the attempt went, and asks the user's callbacks whether to try again and how soon. */
  async #decide({ context, outcome, breakerCall }: EndedAttempt<T>): Promise<NextStep<T>> {
    const { retryOnError, retryOnResult, onRetry, delayAfter, circuit } = this.#plan;
    const { attempt } = context;
    const isLast = attempt >= this.#plan.attempts || this.#stage?.final === true;
    const abort = Context.abortedWith(this.#call);
    if ('error' in outcome && !(abort !== undefined && stemsFrom(outcome.error, abort.error)))
      this.lastFailure = { error: outcome.error };
    if (abort !== undefined) return { outcome };

    let wantsRetry: unknown;
    if ('error' in outcome) {
      // An attempt that passed its `attemptTimeout` has been counted already, whatever `isFailure` would say.
      if (circuit !== undefined && Context.abortedWith(context) === undefined) {
        const answer = circuit.isFailure(outcome.error);
        const isFailure = answer instanceof Promise ? await answer : answer;
        if (isFailure) breakerCall?.failed(outcome.error);
        else breakerCall?.succeeded();
      }
      wantsRetry = !isLast && (retryOnError === undefined || (await retryOnError(outcome.error, attempt)));
    } else if (!isLast || breakerCall !== undefined) {
      // The last result is returned whatever the answer is, but a breaker still needs to know if it was a failure.
      wantsRetry = await retryOnResult?.(outcome.result as T, attempt);
      if (wantsRetry) breakerCall?.failed(outcome.result);
      else breakerCall?.succeeded();
    }
    if (!wantsRetry || isLast) return { outcome };

    Context.throwIfAborted(this.#call);
    const delay = delayAfter(attempt, outcome);
    // If the breaker is sure to refuse the next attempt, the call fails here, before `onRetry` announces that attempt.
    circuit?.checkAfter(delay);
    await onRetry?.({ ...outcome, attempt, delay });
    return { delay };
  }

  /** Gives `result` to `onDrop`. Returns the step to take, which is `next` unless `onDrop` makes the call fail. */
  async #drop(result: T, context: Attempt, next: NextStep<T>): Promise<NextStep<T>> {
    const { onDrop } = this.#plan;
    try {
      await onDrop?.(result);
    } catch (error) {
      // An abort may have closed the result already. Cancelling the body of an aborted response, for example, rejects
      // with the abort's reason. That is not a failure to clean up.
      const abort = Context.abortedWith(context);
      if (abort !== undefined && stemsFrom(error, abort.error)) return next;
      // As with any callback, the error ends the call. But it must not replace an error that is ending the call already.
      if ('delay' in next && Context.abortedWith(this.#call) === undefined) return { outcome: { error } };
      if (this.#stage === undefined) report(error, undefined);
      else this.#stage.reportError(error);
    }
    return next;
  }

  #backOff(delay: number): Promise<void> {
    // Other calls may have opened the breaker while our callbacks were running.
    this.#plan.circuit?.checkAfter(delay);
    const backoff = delay > 0 ? sleep(delay, { signal: internalSignal(this.#call) }) : done(RETRY, '');
    return this.#stage?.waitBetweenAttempts(backoff) ?? backoff;
  }
}

/**
 * Whether `error` only passes on an abort for `reason`, however many other errors have been wrapped around that reason.
 * Such an error must not become the reason's `cause`, or the chain of causes would be a cycle.
 */
function stemsFrom(error: unknown, reason: unknown): boolean {
  // The loop also visits what it adds to the set. A set keeps it from going round a chain that is a cycle already.
  const chain = new Set<unknown>([error]);
  for (const link of chain) if (isError(link) && 'cause' in link) chain.add(link.cause);
  return chain.has(reason) || isCancellation(error, reason);
}
