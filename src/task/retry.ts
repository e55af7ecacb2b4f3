import { checkFunction, checkOptions } from '../core/arguments.js';
import { fresh, rejected, resolvedLater } from '../core/breath.js';
import { Context, faceOf } from '../core/context.js';
import { reasonOf } from '../core/failure.js';
import { checkMayStart, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { trace } from '../core/trace.js';
import { guard } from '../core/waiter.js';
import type { Demand } from '../limit/demand.js';
import { demandOf, type Rate } from '../limit/rate-limiter.js';
import type { Turnstile } from '../limit/turnstile.js';
import { Attempt, type AttemptContext, Attempts, type FirstFailure, RETRY } from './attempts.js';
import { readRetryPolicy, type RetryPlan, type RetryPolicy } from './retry-policy.js';

/** Options of `retry`. `timeout` covers all the attempts and the waits between them. */
export interface RetryOptions<T = unknown> extends RetryPolicy<T>, WaitOptions {
  /** Every attempt waits for it and counts against it. */
  rateLimiter?: Rate | undefined;
}

/** Has a timeout name the rate that the call was waiting for. */
class RatedRetry implements Owner {
  readonly label = RETRY.label;
  #turnstile: Turnstile | undefined;
  readonly onWait = (turnstile: Turnstile): void => void (this.#turnstile = turnstile);

  describe(): string {
    return this.#turnstile?.heldUpBy ?? '';
  }
}

/**
 * Runs `task` until it succeeds or the attempts run out, and ends with the last error or result.
 * Attempts never overlap. The `TimeoutError` of `timeout` has the last attempt's error as its `cause`.
 *
 * Cancel safety: no further attempt starts. A running one has its signal aborted and is awaited, so that it does not
 * outlive the scope or the slot that this call runs in. So is a callback. In a backoff or a wait for the rate it rejects at once.
 */
export function retry<T>(
  task: (context: AttemptContext) => T | PromiseLike<T>,
  options?: RetryOptions<T>,
): Promise<T> {
  let plan: RetryPlan<T>;
  let demand: Demand | undefined;
  try {
    checkFunction('task', task);
    checkOptions(options);
    plan = readRetryPolicy(options);
    demand = demandOf(options?.rateLimiter);
    checkMayStart(options);
  } catch (error) {
    return rejected(RETRY, '', error);
  }
  const plain = options?.signal === undefined && options?.timeout === undefined && demand === undefined;
  const unjudged =
    plan.circuit === undefined && plan.retryOnResult === undefined && plan.attemptTimeout === Infinity;
  return plain && unjudged ? tryOnce(task, plan) : keepTrying(task, plan, demand, options);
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
  return fresh(RETRY) ? result : resolvedLater(RETRY, '', result);
}

async function keepTrying<T>(
  task: (context: AttemptContext) => T | PromiseLike<T>,
  plan: RetryPlan<T>,
  demand: Demand | undefined,
  options: WaitOptions | undefined,
  first?: FirstFailure,
): Promise<T> {
  const context = new Context(options?.signal);
  const owner = demand && new RatedRetry();
  const attempts = new Attempts(plan, { demand, onWait: owner?.onWait }, context);
  const cancellation = guard(owner ?? RETRY, options, (reason) => Context.abort(context, reason));
  try {
    const result = await attempts.run(task, first);
    Context.throwIfAborted(context);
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
    if (!fresh(RETRY)) await resolvedLater(RETRY, '', undefined);
  }
}
