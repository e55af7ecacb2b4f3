import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFunction,
  checkOptions,
  orDefault,
} from '../core/arguments.js';
import { done } from '../core/breath.js';
import { Context, faceOf, ownSignal, type TaskContext } from '../core/context.js';
import { checkMayStart, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { trace } from '../core/trace.js';
import { guard } from '../core/waiter.js';
import { type RateLimiter, windowOf } from '../sync/rate-limiter.js';
import { type Throttle, throttled } from '../sync/throttle.js';
import { withDeadline } from '../time/deadline.js';
import { sleep } from '../time/sleep.js';
import { type Backoff, type DelayAfter, type LastAttempt, readBackoff } from './backoff.js';

/** What `retry` passes to each attempt. */
export interface AttemptContext extends TaskContext {
  /** The number of this attempt, from 1. */
  readonly attempt: number;
}

/** When to try again, and how soon. The callbacks are awaited, and one that throws ends the call with its error. */
export interface RetryPolicy<T> {
  /** The most attempts in all, 3 by default. It may be `Infinity`. */
  attempts?: number | undefined;
  /** The delay between attempts. By default it starts at 100 ms and doubles. */
  backoff?: Backoff<T> | undefined;
  /** Whether to try again after this error. By default, after every one. */
  retryOnError?: ((error: unknown, attempt: number) => unknown) | undefined;
  /** Whether to try again after this result. By default, after none. */
  retryOnResult?: ((result: T, attempt: number) => unknown) | undefined;
  /** Milliseconds after which an attempt is aborted. It is awaited, and then counts as a `TimeoutError`. */
  attemptTimeout?: number | undefined;
  /** Called before each backoff, with the attempt that failed and the delay to come. */
  onRetry?: ((event: LastAttempt<T> & { attempt: number; delay: number }) => unknown) | undefined;
}

/** Options of `retry`. `timeout` covers all the attempts and the waits between them. */
export interface RetryOptions<T = unknown> extends RetryPolicy<T>, WaitOptions {
  /** Every attempt waits for it and counts against it. */
  rateLimiter?: RateLimiter | undefined;
}

export interface RetryPlan<T> extends Pick<RetryPolicy<T>, 'retryOnError' | 'retryOnResult' | 'onRetry'> {
  readonly attempts: number;
  readonly attemptTimeout: number;
  readonly delayAfter: DelayAfter<T>;
}

/** `prefix` goes before each option's name in messages. */
export function readRetryPolicy<T>(policy: RetryPolicy<T> | undefined, prefix = ''): RetryPlan<T> {
  return {
    attempts: checkCount(`${prefix}attempts`, orDefault(policy?.attempts, 3), 1),
    attemptTimeout: checkDuration(`${prefix}attemptTimeout`, orDefault(policy?.attemptTimeout, Infinity)),
    delayAfter: readBackoff(orDefault(policy?.backoff, {}), `${prefix}backoff`),
    retryOnError: checkCallback(`${prefix}retryOnError`, policy?.retryOnError),
    retryOnResult: checkCallback(`${prefix}retryOnResult`, policy?.retryOnResult),
    onRetry: checkCallback(`${prefix}onRetry`, policy?.onRetry),
  };
}

class Attempt extends Context implements AttemptContext {
  readonly attempt: number;

  constructor(attempt: number) {
    super();
    this.attempt = attempt;
  }
}

const RETRY: Owner = { label: 'retry' };

/** Settles only when no attempt is running. Once `parent` aborts, no other starts. */
export async function runAttempts<T>(
  task: (context: AttemptContext) => T | PromiseLike<T>,
  plan: RetryPlan<T>,
  throttle: Throttle,
  parent: Context,
): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    const context = Context.part(parent, new Attempt(attempt));
    const last = await throttled(throttle, parent, (): Promise<LastAttempt<T>> => {
      // Held until the callbacks have returned: they are the user's work too.
      throttle.gate?.enter();
      return withDeadline(`attempt ${attempt}`, plan.attemptTimeout, context, () =>
        task(faceOf(context)),
      ).then(
        (result) => ({ result }),
        (error: unknown) => ({ error }),
      );
    });

    let delay: number | undefined;
    try {
      delay = await delayBeforeNext(plan, attempt, last, parent);
    } finally {
      throttle.gate?.leave();
    }
    Context.release(context);
    if (delay === undefined) {
      if ('error' in last) throw last.error;
      return last.result as T;
    }
    await (delay > 0 ? sleep(delay, { signal: ownSignal(parent) }) : done(RETRY, ''));
  }
}

/** Asks the plan's callbacks. `undefined` means that this attempt was the last. */
async function delayBeforeNext<T>(
  { attempts, retryOnError, retryOnResult, onRetry, delayAfter }: RetryPlan<T>,
  attempt: number,
  last: LastAttempt<T>,
  parent: Context,
): Promise<number | undefined> {
  const again =
    attempt < attempts &&
    Context.abortion(parent) === undefined &&
    (await ('error' in last
      ? retryOnError === undefined || retryOnError(last.error, attempt)
      : retryOnResult?.(last.result as T, attempt)));
  if (!again) return undefined;

  Context.throwIfAborted(parent);
  const delay = delayAfter(attempt, last);
  await onRetry?.({ ...last, attempt, delay });
  return delay;
}

/**
 * Runs `task` until it succeeds or the attempts run out, and ends with the last error or result.
 * Attempts never overlap.
 *
 * Cancel safety: no further attempt starts. A running one has its signal aborted and is awaited, so that it does not
 * outlive the scope or the slot that this call runs in. Between attempts it rejects at once.
 */
export async function retry<T>(
  task: (context: AttemptContext) => T | PromiseLike<T>,
  options?: RetryOptions<T>,
): Promise<T> {
  checkFunction('task', task);
  checkOptions(options);
  const plan = readRetryPolicy(options);
  const throttle = { window: windowOf(options?.rateLimiter), gate: undefined };
  checkMayStart(options);

  const context = new Context(options?.signal);
  const cancellation = guard(RETRY, options, (reason) => Context.abort(context, reason));
  try {
    const result = await runAttempts(task, plan, throttle, context);
    Context.throwIfAborted(context);
    return result;
  } catch (thrown) {
    const { error } = Context.abortion(context) ?? { error: thrown };
    if (error !== options?.signal?.reason) trace(error);
    throw error;
  } finally {
    cancellation.discard();
  }
}
