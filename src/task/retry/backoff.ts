import { checkDuration, checkNumber, orDefault, wrongType } from '../../core/arguments.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import { withCause } from '../../core/failure.js';

/**
 * How the latest attempt ended. It has `error` if the attempt threw, and `result` if the attempt returned.
 */
export interface LastAttempt<T> {
  /** The error that the attempt threw. */
  error?: unknown;
  /** The value that the attempt returned. */
  result?: T;
}

/** A delay that is multiplied after each attempt, up to a maximum. */
export interface ExponentialBackoff {
  /**
   * The first delay, in milliseconds.
   *
   * @defaultValue 100
   */
  initial?: number | undefined;
  /**
   * The number by which each delay is multiplied to give the next delay. It must be at least 1.
   *
   * @defaultValue 2
   */
  factor?: number | undefined;
  /**
   * The longest delay, in milliseconds.
   *
   * @defaultValue 30,000, or `initial` if that is longer.
   */
  max?: number | undefined;
  /**
   * The largest share of each delay to take off at random, from 0 to 1. `true` means 1.
   *
   * Jitter keeps clients that failed together from retrying together. With 0.5, a delay of 100 ms becomes a
   * random delay between 50 and 100 ms.
   *
   * @defaultValue 0
   */
  jitter?: number | boolean | undefined;
}

/**
 * How long to wait before trying again.
 *
 * - A number is a fixed delay, in milliseconds.
 * - An {@link ExponentialBackoff} is a delay that grows.
 * - A function gets the number of the attempt that failed and how it ended, and returns milliseconds.
 *
 * The function must return a number synchronously. If the number is negative, the call fails with a
 * `RangeError`. To obey a Retry-After header, use the policy's `retryAfter` instead.
 *
 * @example
 * ```ts
 * import { retry } from 'millrace';
 *
 * const answer = await retry(({ attempt }) => (attempt < 3 ? Promise.reject(new Error('busy')) : 'done'), {
 *   backoff: (attempt) => 10 * attempt,
 *   onRetry: ({ delay }) => console.log(delay),
 * });
 * // → 10
 * // → 20
 * console.log(answer); // → done
 * ```
 */
export type Backoff<T = unknown> =
  number | ExponentialBackoff | ((attempt: number, last: LastAttempt<T>) => number);

/** Returns the milliseconds to wait after the attempt with this number. Every form of `Backoff` is turned into this. */
export type DelayAfter<T> = (attempt: number, last: LastAttempt<T>) => number;

/** Checks a backoff option. `name` is what an error message calls the option. */
export function readBackoff<T>(backoff: Backoff<T>, name = 'backoff'): DelayAfter<T> {
  if (typeof backoff === 'function') return (attempt, last) => checkDelay(name, backoff(attempt, last), last);
  if (typeof backoff === 'number') {
    checkDuration(name, backoff);
    return () => backoff;
  }
  if (typeof backoff !== 'object' || backoff === null)
    throw wrongType(name, 'milliseconds, an object or a function', backoff);

  warnOfMistakes('backoff', backoff, 'initial factor max jitter');
  const initial = checkDuration(`${name}.initial`, orDefault(backoff.initial, 100));
  const factor = checkNumber(
    `${name}.factor`,
    orDefault(backoff.factor, 2),
    'a number of at least 1',
    (n) => n >= 1,
  );
  const max = checkDuration(`${name}.max`, orDefault(backoff.max, Math.max(initial, 30_000)));
  const share = typeof backoff.jitter === 'boolean' ? Number(backoff.jitter) : orDefault(backoff.jitter, 0);
  const jitter = checkNumber(`${name}.jitter`, share, 'a number from 0 to 1', (n) => n >= 0 && n <= 1);
  return (attempt) => {
    // After enough attempts the power overflows to Infinity, and 0 × Infinity is NaN. So 0 is handled separately.
    const delay = initial === 0 ? 0 : Math.min(max, initial * factor ** (attempt - 1));
    return jitter === 0 ? delay : delay * (1 - jitter * Math.random());
  };
}

/** Lengthens each delay to what `retryAfter` asks for. `name` is what an error message calls that option. */
export function withRetryAfter<T>(
  delayAfter: DelayAfter<T>,
  retryAfter: (last: LastAttempt<T>) => number | undefined,
  name: string,
): DelayAfter<T> {
  return (attempt, last) => {
    const least = checkDelay(name, orDefault(retryAfter(last), 0), last);
    return Math.max(least, delayAfter(attempt, last));
  };
}

/** Checks the delay that the user's function `name` has returned. */
function checkDelay(name: string, delay: unknown, last: LastAttempt<unknown>): number {
  try {
    return checkDuration(`the result of ${name}`, delay);
  } catch (error) {
    // This error ends the call, and would hide why the attempt failed. So the attempt's outcome becomes its cause.
    throw withCause(error as Error, 'error' in last ? last.error : last.result);
  }
}
