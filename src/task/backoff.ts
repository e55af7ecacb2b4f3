import { checkDuration, checkNumber, orDefault, wrongType } from '../core/arguments.js';
import { withCause } from '../core/failure.js';

/** How the last attempt ended: it has `error` if it threw, and `result` if it returned. */
export interface LastAttempt<T> {
  /** What it threw. */
  error?: unknown;
  /** What it returned. */
  result?: T;
}

/** A delay that grows with each attempt. */
export interface ExponentialBackoff {
  /** The first delay in milliseconds, 100 by default. */
  initial?: number | undefined;
  /** What each delay is multiplied by to give the next, 2 by default. */
  factor?: number | undefined;
  /** The longest delay. By default 30,000, or `initial` if that is longer. */
  max?: number | undefined;
  /** The greatest share of a delay to take off at random, from 0 (the default) to 1. `true` means 1. */
  jitter?: number | boolean | undefined;
}

/** The delay before trying again: milliseconds, an exponential series, or a function of the attempt that failed. */
export type Backoff<T = unknown> =
  number | ExponentialBackoff | ((attempt: number, last: LastAttempt<T>) => number);

export type DelayAfter<T> = (attempt: number, last: LastAttempt<T>) => number;

export function readBackoff<T>(backoff: Backoff<T>, name = 'backoff'): DelayAfter<T> {
  if (typeof backoff === 'function') {
    return (attempt, last) => {
      const delay = backoff(attempt, last);
      try {
        return checkDuration(`the result of ${name}`, delay);
      } catch (error) {
        throw withCause(error as Error, 'error' in last ? last.error : last.result);
      }
    };
  }
  if (typeof backoff === 'number') {
    checkDuration(name, backoff);
    return () => backoff;
  }
  if (typeof backoff !== 'object' || backoff === null)
    throw wrongType(name, 'milliseconds, an object or a function', backoff);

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
    // The power overflows after enough attempts, and 0 × Infinity is NaN.
    const delay = initial === 0 ? 0 : Math.min(max, initial * factor ** (attempt - 1));
    return jitter === 0 ? delay : delay * (1 - jitter * Math.random());
  };
}
