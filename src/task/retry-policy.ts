import { checkCallback, checkCount, checkDuration, orDefault } from '../core/arguments.js';
import { type CircuitBreaker, circuitOf } from '../limit/circuit-breaker.js';
import type { Circuit } from '../limit/circuit.js';
import { type Backoff, type DelayAfter, type LastAttempt, readBackoff } from './backoff.js';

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
  /**
   * Sees each attempt, and counts a result that `retryOnResult` refuses as a failure. When it is open the call ends
   * with `CircuitOpenError`, and spends no rate.
   */
  breaker?: CircuitBreaker | undefined;
}

export interface RetryPlan<T> extends Pick<RetryPolicy<T>, 'retryOnError' | 'retryOnResult' | 'onRetry'> {
  readonly attempts: number;
  readonly attemptTimeout: number;
  readonly delayAfter: DelayAfter<T>;
  readonly circuit: Circuit | undefined;
}

const USUAL_BACKOFF = /* @__PURE__ */ readBackoff<unknown>({});

/** `prefix` goes before each option's name in messages. */
export function readRetryPolicy<T>(policy: RetryPolicy<T> | undefined, prefix = ''): RetryPlan<T> {
  return {
    attempts: checkCount(`${prefix}attempts`, orDefault(policy?.attempts, 3), 1),
    attemptTimeout: checkDuration(`${prefix}attemptTimeout`, orDefault(policy?.attemptTimeout, Infinity)),
    delayAfter:
      policy?.backoff === undefined ? USUAL_BACKOFF : readBackoff(policy.backoff, `${prefix}backoff`),
    retryOnError: checkCallback(`${prefix}retryOnError`, policy?.retryOnError),
    retryOnResult: checkCallback(`${prefix}retryOnResult`, policy?.retryOnResult),
    onRetry: checkCallback(`${prefix}onRetry`, policy?.onRetry),
    circuit: circuitOf(policy?.breaker, `${prefix}breaker`),
  };
}
