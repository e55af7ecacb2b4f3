import { checkCallback, checkFunction, checkOptions } from '../../core/arguments.js';
import { reasonOf, withCause } from '../../core/failure.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import { checkMayStart, type WaitOptions } from '../../core/options.js';
import { Context, userContextOf } from '../../core/run/context.js';
import { withStackGuard } from '../../core/run/stack-depth.js';
import { shouldYield, rejected, resolvedAfterYield } from '../../core/schedule/time-slice.js';
import { toPromise } from '../../core/thenable.js';
import { trace } from '../../core/wait/async-stack.js';
import type { Resource } from '../../core/wait/resource.js';
import { watchCancellation } from '../../core/wait/waiter.js';
import type { AdmissionGate } from '../../limit/admission-gate.js';
import type { Cost } from '../../limit/rate/cost.js';
import { costOf, type Rate } from '../../limit/rate/rate-limiter.js';
import {
  type Acquire,
  Attempt,
  type AttemptContext,
  type AttemptLimits,
  Attempts,
  type AttemptTask,
  type FirstFailure,
  RETRY,
} from './attempts.js';
import { readRetryPolicy, type RetryPlan, type RetryPolicy } from './retry-policy.js';

const RETRY_OPTIONS =
  'rateLimiter acquire attempts backoff retryAfter stopRetrying retryOnError retryOnResult attemptTimeout onRetry onDrop breaker signal timeout';

/**
 * The options of {@link retry}.
 *
 * `timeout` covers the whole call: all the attempts, and the waits between them. To limit each attempt, use
 * `attemptTimeout`.
 */
export interface RetryOptions<T = unknown> extends RetryPolicy<T>, WaitOptions {
  /** A rate that every attempt waits for and spends, including the first attempt. */
  rateLimiter?: Rate | undefined;
  /**
   * Waits for a limit of your own before each attempt, such as a semaphore that lives in Redis.
   *
   * It is called before the attempt waits for `rateLimiter`, and is not called while the `breaker` is refusing
   * calls. If it gives a `Disposable` or an `AsyncDisposable`, that is disposed as soon as the task has really
   * returned, so nothing is held during a backoff. It is also disposed if the task never starts. Any other value
   * is ignored, including a release function.
   *
   * - The wait counts towards `timeout`, but not towards `attemptTimeout`. The call waits for this function even
   *   after an abort, so pass the `signal` on.
   * - If this function throws, the attempt fails with that error, and the task does not run. `retryOnError`
   *   sees the error, but the `breaker` does not count it.
   * - If the disposal after an attempt throws, the call fails with that error and makes no further attempt. If
   *   the call was aborted, or the task never started, that error becomes an unhandled rejection instead. So
   *   catch any error in the disposer that does not matter.
   *
   * @example
   * ```ts
   * import { KeyedLimiter, retry } from 'millrace';
   *
   * using tenants = new KeyedLimiter<string>({ concurrency: 5 });
   * await retry(() => console.log(tenants.stats('acme').running), {
   *   acquire: ({ signal }) => tenants.acquire('acme', { signal }),
   * });
   * // → 1
   * console.log(tenants.stats('acme').running); // → 0
   * ```
   */
  acquire?: ((context: AttemptContext) => unknown) | undefined;
}

/** Stands for a call that has a `rateLimiter`. If the call times out while it waits for the rate, the message says so. */
class RateLimitedRetry implements Resource {
  readonly label = RETRY.label;
  #gate: AdmissionGate | undefined;

  readonly onWait = (gate: AdmissionGate): void => {
    this.#gate = gate;
  };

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
 * If a result holds something that must be closed, such as a connection, pass `onDrop`. It gets each result
 * that the call does not return.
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
  warnOfMistakes('retry', options, RETRY_OPTIONS);
  return withStackGuard(() => startRetry(task, options));
}

function startRetry<T>(task: AttemptTask<T>, options: RetryOptions<T> | undefined): Promise<T> {
  let plan: RetryPlan<T>;
  let cost: Cost | undefined;
  let acquire: Acquire | undefined;
  try {
    checkFunction('task', task);
    checkOptions(options);
    plan = readRetryPolicy(options);
    cost = costOf(options?.rateLimiter);
    acquire = checkCallback('acquire', options?.acquire);
    checkMayStart(options);
  } catch (error) {
    return rejected(RETRY, '', error);
  }
  const canBeAborted =
    options?.signal !== undefined || options?.timeout !== undefined || plan.attemptTimeout !== Infinity;
  const needsPermit = cost !== undefined || acquire !== undefined || plan.circuit !== undefined;
  if (canBeAborted || needsPermit || plan.retryOnResult !== undefined)
    return runAttempts(task, plan, { cost, acquire }, options);
  return runFirstAttemptDirectly(task, plan);
}

/**
 * The fast path. Most calls succeed at their first attempt, and for those, setting up the loop of attempts is nearly all
 * of the cost. If nothing can delay or abort the first attempt, or refuse its result, we simply call the task, and set up
 * the loop only if the task throws. That makes a successful call at least 2.5 times as fast.
 */
function runFirstAttemptDirectly<T>(task: AttemptTask<T>, plan: RetryPlan<T>): Promise<T> {
  const context = new Attempt(1);
  let result: Promise<T>;
  try {
    result = toPromise(task(userContextOf(context)));
  } catch (error) {
    result = Promise.reject(error);
  }
  return result.then(yieldIfSliceIsSpent, (error: unknown) =>
    runAttempts(task, plan, {}, undefined, { context, error }),
  );
}

function yieldIfSliceIsSpent<T>(result: T): T | Promise<T> {
  return shouldYield(RETRY) ? resolvedAfterYield(RETRY, '', result) : result;
}

/** Runs the loop of attempts under the caller's `signal` and `timeout`. */
async function runAttempts<T>(
  task: AttemptTask<T>,
  plan: RetryPlan<T>,
  { cost, acquire }: AttemptLimits,
  options: WaitOptions | undefined,
  firstFailure?: FirstFailure,
): Promise<T> {
  const context = new Context(options?.signal);
  const resource = cost && new RateLimitedRetry();
  const attempts = new Attempts(plan, { cost, acquire, onWait: resource?.onWait }, context);
  const cancellation = watchCancellation(resource ?? RETRY, options, (reason) =>
    Context.abort(context, reason),
  );
  try {
    // A result that comes out of the loop has not gone to `onDrop`, so we must return it even if an abort comes now.
    const result = await attempts.run(task, firstFailure);
    Context.addResult(context, result);
    return result;
  } catch (thrown) {
    // A call that was aborted rejects with the abort's reason, whatever its last attempt threw.
    const abort = Context.abortedWith(context);
    const error = abort === undefined ? thrown : abort.error;
    // A signal's reason is shared by all who use that signal, so we must not add a cause or a stack to it.
    if (options?.signal?.aborted && error === reasonOf(options.signal)) throw error;
    // Any other abort is this call's own `TimeoutError`.
    if (abort !== undefined && attempts.lastFailure !== undefined)
      withCause(error as Error, attempts.lastFailure.error);
    trace(error);
    throw error;
  } finally {
    cancellation.discard();
    // We yield only after we have stopped watching, so that a timeout during the yield cannot abort a finished call.
    if (shouldYield(RETRY)) await resolvedAfterYield(RETRY, '', undefined);
  }
}
