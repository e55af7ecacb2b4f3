import { checkCallback, checkCount, checkDuration, checkFunction, orDefault } from '../../core/arguments.js';
import { checkSignal } from '../../core/options.js';
import { type CircuitBreaker, circuitOf } from '../../limit/breaker/circuit-breaker.js';
import type { Circuit } from '../../limit/breaker/circuit.js';
import { type Backoff, type DelayAfter, type LastAttempt, readBackoff, withRetryAfter } from './backoff.js';

/**
 * Says when to try again and how soon, for {@link retry} and for the `retry` option of a pipeline stage.
 *
 * `retryOnError`, `retryOnResult`, `onRetry` and `onDrop` may be async, and are awaited. If a callback throws,
 * the call fails with that error and makes no further attempt.
 */
export interface RetryPolicy<T> {
  /**
   * The most attempts to make, including the first. It may be `Infinity`.
   *
   * @defaultValue 3
   */
  attempts?: number | undefined;
  /**
   * How long to wait between attempts.
   *
   * @defaultValue 100 ms at first, doubling up to 30 seconds, with no jitter.
   */
  backoff?: Backoff<T> | undefined;
  /**
   * Returns the least delay before the next attempt, in milliseconds, or `undefined` if there is none.
   *
   * The call waits for this delay or for the `backoff`, whichever is longer. Neither `backoff.max` nor jitter
   * shortens this delay. The function must be synchronous. It is called only when there will be another attempt,
   * so `retryOnResult` still has to ask for that attempt.
   *
   * @example
   * ```ts
   * import { parseRetryAfter, retry } from 'millrace';
   *
   * const busy = () => new Response('', { status: 429, headers: { 'Retry-After': '1' } });
   * await retry(async ({ attempt }) => (attempt === 1 ? busy() : new Response('done')), {
   *   retryOnResult: ({ status }) => status === 429,
   *   retryAfter: ({ result }) => parseRetryAfter(result?.headers.get('Retry-After')),
   *   onRetry: ({ delay }) => console.log(delay), // → 1000
   * });
   * ```
   */
  retryAfter?: ((last: LastAttempt<T>) => number | undefined) | undefined;
  /**
   * Ends the retrying when it aborts, without interrupting an attempt. Use it for a graceful shutdown.
   *
   * A running attempt finishes, and no further attempt starts. A backoff ends at once, and so does a later
   * attempt's wait for `acquire` or for the rate. The call then ends with the last error or result, as if the
   * attempts had run out. The first attempt is always made, even if this signal has aborted already.
   *
   * With this option, a result that `retryOnResult` refused may still be returned. So that result stays open
   * during the wait, and goes to `onDrop` only just before the next attempt starts.
   *
   * @example
   * ```ts
   * import { retry } from 'millrace';
   *
   * const shutdown = new AbortController();
   * setTimeout(() => shutdown.abort(), 10);
   * await retry(() => Promise.reject(new Error('connection refused')), {
   *   backoff: 60_000,
   *   stopRetrying: shutdown.signal,
   * }).catch((error) => console.log(error.message)); // → connection refused
   * ```
   */
  stopRetrying?: AbortSignal | undefined;
  /**
   * Decides whether to try again after an attempt has thrown. Return a truthy value to try again.
   *
   * It is not called after the last attempt.
   *
   * @defaultValue Every error is retried.
   */
  retryOnError?: ((error: unknown, attempt: number) => unknown) | undefined;
  /**
   * Decides whether to try again after an attempt has returned. Return a truthy value to try again.
   *
   * If the attempts run out, the call resolves with the last result, so check that result yourself. This
   * function is called for the last attempt only if there is a `breaker`, which needs to know whether that
   * attempt failed.
   *
   * @defaultValue No result is retried.
   */
  retryOnResult?: ((result: T, attempt: number) => unknown) | undefined;
  /**
   * The time limit of each attempt, in milliseconds.
   *
   * When the time is up, the attempt's signal aborts. The attempt is still awaited, so that attempts never
   * overlap. It then counts as having thrown a {@link TimeoutError}, even if it returned a result. Such a
   * result goes to `onDrop`. To abandon work that ignores its signal, use {@link withTimeout} inside the task
   * instead.
   *
   * @defaultValue No limit.
   */
  attemptTimeout?: number | undefined;
  /**
   * Called before each wait between attempts, for example to log the failure.
   *
   * The event has the number of the `attempt` that failed, its `error` or `result`, and the coming `delay` in
   * milliseconds.
   */
  onRetry?: ((event: LastAttempt<T> & { attempt: number; delay: number }) => unknown) | undefined;
  /**
   * Receives each result that the call will not return, exactly once, so that you can close what it holds.
   *
   * - A result that `retryOnResult` refused comes here if there is going to be another attempt. Otherwise the
   *   call returns that result. It comes here between `onRetry` and the backoff. With `stopRetrying`, the call
   *   may yet return it during the backoff, so it comes here just before the next attempt.
   * - A result that came after a timeout or an abort comes here. In a pipeline, that result then does not go
   *   to the pipeline's own `onDrop`.
   * - A result also comes here if a callback threw, or if the `breaker` ended the call.
   *
   * If this function throws, the call fails with that error. But if the call is failing already, it keeps its
   * first error. The error of this function then goes to the pipeline's `onError`, or else becomes an unhandled
   * rejection. An error that only repeats the abort of the attempt's signal is ignored.
   *
   * @example
   * ```ts
   * import { retry, sleep } from 'millrace';
   *
   * // Like many drivers, this takes no signal.
   * async function connect(id: number) {
   *   await sleep(id === 1 ? 200 : 0);
   *   return { id, close: () => console.log(`closed ${id}`) };
   * }
   *
   * const connection = await retry(({ attempt }) => connect(attempt), {
   *   attemptTimeout: 100,
   *   onDrop: (late) => late.close(), // → closed 1
   * });
   * console.log(connection.id); // → 2
   * ```
   */
  onDrop?: ((result: T) => unknown) | undefined;
  /**
   * A circuit breaker that every attempt goes through.
   *
   * The breaker counts each attempt separately. A result for which `retryOnResult` asks to try again counts
   * as a failure. So does an attempt that is aborted by any timeout, as soon as that timeout passes, even if
   * the attempt never returns.
   *
   * If the breaker refuses an attempt, the call fails with {@link CircuitOpenError}, and that attempt spends
   * nothing from the `rateLimiter`. If the breaker would still be open at the end of the next delay, the call
   * fails in the same way at once, without calling `onRetry`.
   */
  breaker?: CircuitBreaker | undefined;
}

/** A `RetryPolicy` that has been checked, with its defaults filled in. */
export interface RetryPlan<T> extends Pick<
  RetryPolicy<T>,
  'retryOnError' | 'retryOnResult' | 'onRetry' | 'onDrop' | 'stopRetrying'
> {
  readonly attempts: number;
  readonly attemptTimeout: number;
  readonly delayAfter: DelayAfter<T>;
  readonly circuit: Circuit | undefined;
}

const DEFAULT_BACKOFF = /* @__PURE__ */ readBackoff<unknown>({});

/** Checks a policy. An error message puts `prefix` before the option's name, as in a stage's `retry.attempts`. */
export function readRetryPolicy<T>(policy: RetryPolicy<T> | undefined, prefix = ''): RetryPlan<T> {
  return {
    attempts: checkCount(`${prefix}attempts`, orDefault(policy?.attempts, 3), 1),
    attemptTimeout: checkDuration(`${prefix}attemptTimeout`, orDefault(policy?.attemptTimeout, Infinity)),
    delayAfter: readDelays(policy, prefix),
    stopRetrying:
      policy?.stopRetrying === undefined
        ? undefined
        : checkSignal(`${prefix}stopRetrying`, policy.stopRetrying),
    retryOnError: checkCallback(`${prefix}retryOnError`, policy?.retryOnError),
    retryOnResult: checkCallback(`${prefix}retryOnResult`, policy?.retryOnResult),
    onRetry: checkCallback(`${prefix}onRetry`, policy?.onRetry),
    onDrop: checkCallback(`${prefix}onDrop`, policy?.onDrop),
    circuit: circuitOf(policy?.breaker, `${prefix}breaker`),
  };
}

/** Combines `backoff` and `retryAfter` into one function. */
function readDelays<T>(policy: RetryPolicy<T> | undefined, prefix: string): DelayAfter<T> {
  const backoff =
    policy?.backoff === undefined ? DEFAULT_BACKOFF : readBackoff(policy.backoff, `${prefix}backoff`);
  if (policy?.retryAfter === undefined) return backoff;
  const name = `${prefix}retryAfter`;
  return withRetryAfter(backoff, checkFunction(name, policy.retryAfter), name);
}
