import { checkFunction, checkOptions } from '../../core/arguments.js';
import { shouldYield, rejected, resolvedAfterYield } from '../../core/schedule/time-slice.js';
import { Context, faceOf } from '../../core/run/context.js';
import { reasonOf } from '../../core/failure.js';
import { checkMayStart, type WaitOptions } from '../../core/options.js';
import type { Resource } from '../../core/wait/resource.js';
import { trace } from '../../core/wait/async-stack.js';
import { watchCancellation } from '../../core/wait/waiter.js';
import type { Cost } from '../../limit/rate/cost.js';
import { costOf, type Rate } from '../../limit/rate/rate-limiter.js';
import type { AdmissionGate } from '../../limit/admission-gate.js';
import { Attempt, type AttemptContext, Attempts, type FirstFailure, RETRY } from './attempts.js';
import { readRetryPolicy, type RetryPlan, type RetryPolicy } from './retry-policy.js';

/**
 * The options of {@link retry}.
 *
 * `timeout` covers the whole call: all the attempts, and the waits between them. To limit each attempt, use
 * `attemptTimeout`.
 */
export interface RetryOptions<T = unknown> extends RetryPolicy<T>, WaitOptions {
  /** A rate that every attempt waits for and spends, including the first attempt. */
  rateLimiter?: Rate | undefined;
}

/** Has a timeout name the rate that the call was waiting for. */
class RatedRetry implements Resource {
  readonly label = RETRY.label;
  #gate: AdmissionGate | undefined;
  readonly onWait = (gate: AdmissionGate): void => void (this.#gate = gate);

  describe(): string {
    return this.#gate?.heldUpBy ?? '';
  }
}

/**
 * Runs `task` until it succeeds or the attempts run out, and returns its result.
 *
 * By default there are three attempts, and every error is retried. A failed attempt may already have taken
 * effect, so retry only work that is safe to repeat.
 *
 * Attempts never overlap. An attempt that ignores its signal therefore delays the next attempt, and also
 * delays the rejection after an abort or a timeout. To abandon such an attempt, use {@link withTimeout}
 * inside the task.
 *
 * After the call has resolved, aborting your `signal` still aborts the signal of the last attempt. So you can
 * stop a response body that is still being read.
 *
 * Cancel safety: after an abort or a timeout, no further attempt starts. A running attempt has its signal
 * aborted. The call waits for that attempt, or for a running callback, before it rejects, so neither outlives
 * the call. During a backoff or a wait for the rate, the call rejects at once.
 *
 * @throws The error of the last attempt, if the attempts run out or `retryOnError` declines to try again.
 * @throws {@link TimeoutError} if `timeout` passes. Its `cause` is the latest error of an attempt, if there
 * was one.
 * @throws {@link CircuitOpenError} if the `breaker` refuses an attempt.
 *
 * @example
 * ```ts
 * import { retry } from 'millrace';
 *
 * const answer = await retry(
 *   async ({ attempt }) => {
 *     if (attempt < 3) throw new Error('connection reset');
 *     return 'connected';
 *   },
 *   {
 *     attempts: 5,
 *     backoff: { initial: 10 },
 *     onRetry: ({ attempt, delay }) => console.log(`attempt ${attempt} failed, waiting ${delay} ms`),
 *   },
 * );
 * // → attempt 1 failed, waiting 10 ms
 * // → attempt 2 failed, waiting 20 ms
 * console.log(answer); // → connected
 * ```
 */
export function retry<T>(
  task: (context: AttemptContext) => T | PromiseLike<T>,
  options?: RetryOptions<T>,
): Promise<T> {
  let plan: RetryPlan<T>;
  let cost: Cost | undefined;
  try {
    checkFunction('task', task);
    checkOptions(options);
    plan = readRetryPolicy(options);
    cost = costOf(options?.rateLimiter);
    checkMayStart(options);
  } catch (error) {
    return rejected(RETRY, '', error);
  }
  const plain = options?.signal === undefined && options?.timeout === undefined && cost === undefined;
  const unjudged =
    plan.circuit === undefined && plan.retryOnResult === undefined && plan.attemptTimeout === Infinity;
  return plain && unjudged ? tryOnce(task, plan) : keepTrying(task, plan, cost, options);
}

/** Most calls succeed at once. With nothing to cancel or judge the first attempt, the rest is set up only if it fails. */
function tryOnce<T>(task: (context: AttemptContext) => T | PromiseLike<T>, plan: RetryPlan<T>): Promise<T> {
  const context = new Attempt(1);
  let result: Promise<T>;
  try {
    result = Promise.resolve(task(faceOf(context)));
  } catch (error) {
    result = Promise.reject(error);
  }
  return result.then(breathe, (error: unknown) =>
    keepTrying(task, plan, undefined, undefined, { context, error }),
  );
}

function breathe<T>(result: T): T | Promise<T> {
  return shouldYield(RETRY) ? resolvedAfterYield(RETRY, '', result) : result;
}

async function keepTrying<T>(
  task: (context: AttemptContext) => T | PromiseLike<T>,
  plan: RetryPlan<T>,
  cost: Cost | undefined,
  options: WaitOptions | undefined,
  first?: FirstFailure,
): Promise<T> {
  const context = new Context(options?.signal);
  const owner = cost && new RatedRetry();
  const attempts = new Attempts(plan, { cost, onWait: owner?.onWait }, context);
  const cancellation = watchCancellation(owner ?? RETRY, options, (reason) => Context.abort(context, reason));
  try {
    const result = await attempts.run(task, first);
    Context.throwIfAborted(context);
    Context.addResult(context, result);
    return result;
  } catch (thrown) {
    const aborted = Context.abortedWith(context);
    const { error } = aborted ?? { error: thrown };
    // A signal's reason is shared with others, so it is left as it is.
    if (options?.signal?.aborted && error === reasonOf(options.signal)) throw error;
    if (aborted !== undefined) attempts.explain(error);
    trace(error);
    throw error;
  } finally {
    cancellation.discard();
    // Only now, so that the delay changes no outcome.
    if (shouldYield(RETRY)) await resolvedAfterYield(RETRY, '', undefined);
  }
}
