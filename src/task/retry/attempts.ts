// The loop that makes the attempts of one call, for `retry` and for the `retry` option of a pipeline's stage:
//
//   acquire ──► wait for a permit ──► run the task ──► dispose ──► tell the breaker, ──► discard ──► back off,
//                                                                  ask the callbacks                 and repeat
//
// `acquire` is the user's own limit, and `dispose` gives that limit back. The permit comes from the rate, the pause and
// the breaker. It is held from the start of the task until the attempt's outcome has been discarded.
//
// Invariants:
// - Attempts never overlap, and the call settles only when no attempt or callback is running.
// - Once the call has been aborted, no further attempt starts.
// - An attempt's outcome either becomes the outcome of the call, or is discarded. If it is discarded, the attempt's
//   signal aborts.
// - Each result of the task is either returned or given to `onDrop`, exactly once.
// - Whatever `acquire` gives is disposed exactly once, whether or not the task then starts. An attempt never keeps that
//   result while it waits for a pause to end.
// - With `stopRetrying`, any attempt may turn out to be the last. So its outcome is not discarded before the backoff,
//   but only when the next attempt is about to start.
import { isError } from '../../core/arguments.js';
import { extend } from '../../core/extend.js';
import { abortError, type Failure, ignore, isCancellation } from '../../core/failure.js';
import { throwIfAborted } from '../../core/options.js';
import { Context, userContextOf, internalSignal, type TaskContext } from '../../core/run/context.js';
import { dispose } from '../../core/run/dispose.js';
import { report } from '../../core/run/error-sink.js';
import { done } from '../../core/schedule/time-slice.js';
import type { Resource } from '../../core/wait/resource.js';
import { type Waiter, watchCancellation } from '../../core/wait/waiter.js';
import type { AdmissionGate, StartPermit } from '../../limit/admission-gate.js';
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
 * and `onDrop` run before that abort, so they can still read the response. So does `retryAfter`.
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

/** Waits for a limit of the user's own. If the result is disposable, disposing it gives the limit back. */
export type Acquire = (context: AttemptContext) => unknown;

/** Everything that an attempt has to wait for. The breaker is not given here, because it is a part of the policy. */
export interface AttemptLimits extends Throttle {
  readonly acquire?: Acquire | undefined;
}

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

/** An attempt whose task has returned or thrown, or whose `acquire` has thrown. */
interface EndedAttempt<T> {
  readonly context: Attempt;
  /** How the attempt counts. After its `attemptTimeout`, this is the `TimeoutError` even if the task returned. */
  readonly outcome: LastAttempt<T>;
  /** What the task returned, in time or not. It is in a box because a task may return `undefined`. */
  readonly returned?: { readonly result: T } | undefined;
  /** It is set only if there is a breaker, and the task has run. */
  readonly breakerCall?: BreakerCall | undefined;
  /** Set if disposing the result of `acquire` has failed. */
  readonly disposalFailure?: Failure | undefined;
}

/** What follows an attempt: another attempt after `delay` ms, or the end of the call with `outcome`. */
type NextStep<T> = { readonly delay: number } | { readonly outcome: LastAttempt<T> };

export const RETRY: Resource = { label: 'retry' };

/**
 * An attempt that holds the result of `acquire` may find the pipeline paused, and must not keep that result through the
 * pause. So we throw this symbol out of the attempt's wait for its permit, and `#acquireAndStart` catches it.
 */
const PAUSED = Symbol('paused');

function throwIfPaused(gate: AdmissionGate): void {
  if (gate.isPaused) throw PAUSED;
}

export class Attempts<T> {
  /** The latest error that an attempt threw of its own accord. It becomes the cause of the call's `TimeoutError`. */
  lastFailure: Failure | undefined;
  readonly #plan: RetryPlan<T>;
  readonly #limits: AttemptLimits;
  /** The context of the whole call. Aborting it also aborts the context of the current attempt. */
  readonly #call: Context;
  readonly #stage: StageHooks | undefined;
  /** The attempt whose outcome the call ends with, if `stopRetrying` aborts before the next attempt starts. */
  #fallback: EndedAttempt<T> | undefined;
  /** Listens to `stopRetrying` while the call waits for its next attempt. */
  #stopWatch: Waiter | undefined;

  constructor(plan: RetryPlan<T>, limits: AttemptLimits, call: Context, stage?: StageHooks) {
    this.#plan = plan;
    this.#limits = plan.circuit === undefined ? limits : extend(limits, { circuit: plan.circuit });
    this.#call = call;
    this.#stage = stage;
  }

  async run(task: AttemptTask<T>, firstFailure?: FirstFailure): Promise<T> {
    const { stopRetrying } = this.#plan;
    let next = await (firstFailure === undefined
      ? this.#start(task, this.#newContext(1))
      : this.#takeOver(firstFailure));
    for (let attempt = 2; 'delay' in next; attempt++) {
      if (stopRetrying === undefined) {
        await this.#backOff(next.delay, this.#call);
        next = await this.#start(task, this.#newContext(attempt));
      } else {
        next = await this.#retryUnlessStopped(task, attempt, next.delay, stopRetrying);
      }
    }
    if ('error' in next.outcome) throw next.outcome.error;
    return next.outcome.result as T;
  }

  /** Makes the context of the next attempt. It throws if the call has been aborted. */
  #newContext(attempt: number): Attempt {
    const context = Context.attachChild(this.#call, new Attempt(attempt));
    this.#stage?.prepareContext(context);
    Context.throwIfAborted(this.#call);
    return context;
  }

  /**
   * Backs off and makes the next attempt, for a policy that has `stopRetrying`. Until the task starts, that signal aborts
   * the next attempt's context, which ends whichever wait is going on. The call then ends with the previous outcome.
   */
  async #retryUnlessStopped(
    task: AttemptTask<T>,
    attempt: number,
    delay: number,
    signal: AbortSignal,
  ): Promise<NextStep<T>> {
    try {
      throwIfAborted(signal);
      const context = this.#newContext(attempt);
      this.#stopWatch = watchCancellation(RETRY, { signal }, (reason) => Context.abort(context, reason));
      await this.#backOff(delay, context);
      Context.throwIfAborted(context);
      return await this.#start(task, context);
    } catch (error) {
      const previous = this.#takeFallback();
      if (previous === undefined) throw error;
      const wasStopped = signal.aborted && Context.abortedWith(this.#call) === undefined;
      if (!wasStopped) return await this.#discard(previous, { outcome: { error } });
      this.#keep(Context.attachChild(this.#call, previous.context));
      return { outcome: previous.outcome };
    }
  }

  /** Returns the fallback, if there is one. From now on, `stopRetrying` no longer affects the next attempt. */
  #takeFallback(): EndedAttempt<T> | undefined {
    const fallback = this.#fallback;
    this.#stopWatch?.discard();
    this.#fallback = this.#stopWatch = undefined;
    return fallback;
  }

  /**
   * Discards the fallback, because the next attempt is going ahead. A task should start in the same tick in which it got
   * its permit, so this returns a promise only if there is an `onDrop` to wait for. It fails if the call has to end.
   */
  #discardFallback(): Promise<void> | undefined {
    const previous = this.#takeFallback();
    if (previous === undefined) return undefined;
    const check = (next: NextStep<T>): undefined => {
      if ('outcome' in next) throw next.outcome.error;
      Context.throwIfAborted(this.#call);
    };
    const next = this.#discard(previous, { delay: 0 });
    return next instanceof Promise ? next.then(check) : check(next);
  }

  /** Makes one attempt, as soon as all its limits allow it. It rejects only if the task has not run. */
  #start(task: AttemptTask<T>, context: Attempt): Promise<NextStep<T>> {
    const { acquire } = this.#limits;
    if (acquire === undefined) return this.#startWithPermit(this.#limits, task, context, undefined);
    return this.#acquireAndStart(task, context, acquire);
  }

  async #acquireAndStart(task: AttemptTask<T>, context: Attempt, acquire: Acquire): Promise<NextStep<T>> {
    const { pause, circuit } = this.#limits;
    // Others may be waiting for the user's limit. So we do not take it during a pause, or if the breaker would refuse.
    if (pause?.requested) await throttled({ pause }, context, ignore);
    circuit?.check();
    Context.throwIfAborted(context);

    let acquired: unknown;
    try {
      acquired = await acquire(userContextOf(context));
    } catch (error) {
      // If `stopRetrying` ended the wait, this attempt never began. So the error must not replace the last outcome.
      if (this.#fallback !== undefined) Context.throwIfAborted(context);
      await this.#discardFallback();
      return await this.#conclude({ context, outcome: { error } });
    }
    // A pause may begin while we wait. If we kept the user's limit through it, others could not use that limit, and all
    // the attempts that had been granted a rate would start at the resume. So we give it back, and acquire it again.
    const limits = pause === undefined ? this.#limits : extend(this.#limits, { onWait: throwIfPaused });
    try {
      return await this.#startWithPermit(limits, task, context, acquired);
    } catch (error) {
      await dispose(acquired).catch((disposalError: unknown) =>
        this.#reportCleanupError(disposalError, context),
      );
      if (error === PAUSED) return await this.#acquireAndStart(task, context, acquire);
      throw error;
    }
  }

  /** Waits for the rate, the pause and the breaker, and then runs the attempt. `acquired` is what `acquire` gave. */
  #startWithPermit(
    limits: Throttle,
    task: AttemptTask<T>,
    context: Attempt,
    acquired: unknown,
  ): Promise<NextStep<T>> {
    const { cost, pause, circuit } = limits;
    if (cost || pause || circuit)
      return throttled(limits, context, (permit) => this.#runAttempt(task, context, permit, acquired));
    Context.throwIfAborted(context);
    return this.#runAttempt(task, context, undefined, acquired);
  }

  #takeOver({ context, error }: FirstFailure): Promise<NextStep<T>> {
    return this.#conclude({ context: Context.attachChild(this.#call, context), outcome: { error } });
  }

  /** Runs the task and then the callbacks. The callbacks are the user's work too, so a pause waits for both. */
  async #runAttempt(
    task: AttemptTask<T>,
    context: Attempt,
    permit: StartPermit | undefined,
    acquired: unknown,
  ): Promise<NextStep<T>> {
    const breakerCall = permit?.breakerCall;
    try {
      const discarding = this.#discardFallback();
      if (discarding !== undefined) await discarding;
    } catch (error) {
      breakerCall?.end();
      throw error;
    }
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
    let disposalFailure: Failure | undefined;
    try {
      if (acquired !== undefined) await dispose(acquired);
    } catch (error) {
      disposalFailure = { error };
    }
    return await this.#conclude({ context, outcome, returned, breakerCall, disposalFailure });
  }

  /** Decides what follows an attempt, and cleans up whatever the caller will not get. It never rejects. */
  async #conclude(ended: EndedAttempt<T>): Promise<NextStep<T>> {
    const { context, outcome, returned, breakerCall, disposalFailure } = ended;
    let next: NextStep<T>;
    try {
      next = await this.#decide(ended);
      if ('outcome' in next && 'result' in outcome && this.#dropsResultAfterAbort)
        Context.throwIfAborted(this.#call);
    } catch (error) {
      next = { outcome: { error } };
    }
    breakerCall?.end();

    if (disposalFailure !== undefined) {
      // A call that was aborted has to reject with the abort's reason, so it cannot throw this error.
      if (Context.abortedWith(this.#call) === undefined) next = { outcome: disposalFailure };
      else this.#reportCleanupError(disposalFailure.error, context);
    }

    if ('delay' in next && this.#plan.stopRetrying !== undefined) {
      this.#fallback = ended;
      return next;
    }
    const isOutcomeKept = 'outcome' in next && next.outcome === outcome;
    if (!isOutcomeKept) return this.#discard(ended, next);
    // A result that came after `attemptTimeout` is not returned, because the outcome is the `TimeoutError`.
    if ('error' in outcome && returned !== undefined) next = await this.#drop(returned.result, context, next);
    this.#keep(context);
    return next;
  }

  /** The outcome of this attempt becomes the outcome of the call. */
  #keep(context: Attempt): void {
    // A stage releases the call's context later, and that releases the last attempt's context with it.
    if (this.#stage === undefined) Context.endCall(context);
  }

  /** Gives an attempt's result to `onDrop`, and then aborts its signal. Returns the step to take, as `#drop` does. */
  #discard({ context, returned }: EndedAttempt<T>, next: NextStep<T>): NextStep<T> | Promise<NextStep<T>> {
    const abortSignal = (step: NextStep<T>): NextStep<T> => {
      Context.abortLazily(context, () =>
        abortError(`the outcome of attempt ${context.attempt} was discarded`),
      );
      return step;
    };
    if (returned === undefined || this.#plan.onDrop === undefined) return abortSignal(next);
    return this.#drop(returned.result, context, next).then(abortSignal);
  }

  /**
   * `retry` never returns a result once it has been aborted. A stage does take such a result, and passes it to the
   * pipeline's `onDrop`. But no result may go to two handlers, so the policy's own `onDrop` comes first.
   */
  get #dropsResultAfterAbort(): boolean {
    return this.#stage === undefined || this.#plan.onDrop !== undefined;
  }

  /** Tells the breaker how the attempt went, and asks the user's callbacks whether to try again and how soon. */
  async #decide({ context, outcome, breakerCall, disposalFailure }: EndedAttempt<T>): Promise<NextStep<T>> {
    const { retryOnError, retryOnResult, onRetry, delayAfter, circuit, stopRetrying } = this.#plan;
    const { attempt } = context;
    const isLast =
      attempt >= this.#plan.attempts ||
      this.#stage?.final === true ||
      stopRetrying?.aborted === true ||
      disposalFailure !== undefined;
    const abort = Context.abortedWith(this.#call);
    if ('error' in outcome && !(abort !== undefined && stemsFrom(outcome.error, abort.error)))
      this.lastFailure = { error: outcome.error };
    if (abort !== undefined) return { outcome };

    let wantsRetry: unknown;
    if ('error' in outcome) {
      // An attempt that passed its `attemptTimeout` has been counted already, whatever `isFailure` would say.
      // A failure of `acquire` has no `breakerCall`, because it says nothing about the service.
      if (circuit !== undefined && breakerCall !== undefined && Context.abortedWith(context) === undefined) {
        const answer = circuit.isFailure(outcome.error);
        const isFailure = answer instanceof Promise ? await answer : answer;
        if (isFailure) breakerCall.failed(outcome.error);
        else breakerCall.succeeded();
      }
      wantsRetry = !isLast && (retryOnError === undefined || (await retryOnError(outcome.error, attempt)));
    } else if (!isLast || breakerCall !== undefined) {
      // The last result is returned whatever the answer is, but a breaker still needs to know if it was a failure.
      wantsRetry = await retryOnResult?.(outcome.result as T, attempt);
      if (wantsRetry) breakerCall?.failed(outcome.result);
      else breakerCall?.succeeded();
    }
    // `stopRetrying` may have aborted while we waited for the callbacks.
    if (!wantsRetry || isLast || stopRetrying?.aborted) return { outcome };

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
      if (repeatsAbort(error, context)) return next;
      // As with any callback, the error ends the call. But it must not replace an error that is ending the call already.
      if ('delay' in next && Context.abortedWith(this.#call) === undefined) return { outcome: { error } };
      this.#reportCleanupError(error, context);
    }
    return next;
  }

  /** Reports an error of `onDrop` or of a disposal, which the call cannot throw because it is ending in another way. */
  #reportCleanupError(error: unknown, context: Attempt): void {
    if (repeatsAbort(error, context)) return;
    if (this.#stage === undefined) report(error, undefined);
    else this.#stage.reportError(error);
  }

  /** Aborting `context` ends the wait. */
  #backOff(delay: number, context: Context): Promise<void> {
    // Other calls may have opened the breaker while our callbacks were running.
    this.#plan.circuit?.checkAfter(delay);
    const backoff = delay > 0 ? sleep(delay, { signal: internalSignal(context) }) : done(RETRY, '');
    return this.#stage?.waitBetweenAttempts(backoff) ?? backoff;
  }
}

/**
 * An abort may have closed what we are cleaning up. Cancelling the body of an aborted response, for example, rejects with
 * the abort's reason. This recognises such an error, which is not a failure to clean up.
 */
function repeatsAbort(error: unknown, context: Context): boolean {
  const abort = Context.abortedWith(context);
  return abort !== undefined && stemsFrom(error, abort.error);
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
