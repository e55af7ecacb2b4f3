// A breaker's `threshold` option, and the counters that decide when a closed breaker has seen enough failures to open.
import { checkCount, checkNumber, checkPeriod, orDefault, wrongType } from '../../core/arguments.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import { Ring } from '../../core/collections/ring.js';
import { now } from '../../core/schedule/now.js';

/**
 * A threshold that opens a {@link CircuitBreaker} when too large a share of the recent calls has failed.
 *
 * @example
 * ```ts
 * import { CircuitBreaker } from 'millrace';
 *
 * const breaker = new CircuitBreaker({ threshold: { ratio: 0.5, within: 60_000, minimum: 4 } });
 * for (const works of [true, false, true, false]) {
 *   await breaker.run(() => (works ? 'ok' : Promise.reject(new Error('down')))).catch(() => {});
 * }
 * console.log(breaker.state); // → open
 * ```
 */
export interface RatioThreshold {
  /** The share of failed calls at which the breaker opens: above 0, and at most 1. */
  ratio: number;
  /**
   * How long a finished call counts as recent, in milliseconds.
   *
   * @defaultValue 10,000
   */
  within?: number | undefined;
  /**
   * The breaker stays closed while there are fewer recent calls than this, even if they all failed.
   *
   * @defaultValue 10
   */
  minimum?: number | undefined;
}

/** Counts the outcome of one call, and returns whether the threshold has been reached. */
export type FailureCounter = (hasFailed: boolean) => boolean;

/** Checks the option, and returns a function that makes a new counter. The breaker starts afresh each time it opens. */
export function readThreshold(threshold: number | RatioThreshold): () => FailureCounter {
  if (typeof threshold === 'number') {
    checkCount('threshold', threshold, 1);
    return () => consecutiveCounter(threshold);
  }
  if (typeof threshold !== 'object' || threshold === null) {
    throw wrongType('threshold', 'a number of failures or { ratio, within, minimum }', threshold);
  }
  warnOfMistakes('threshold', threshold, 'ratio within minimum');
  const ratio = checkNumber(
    'threshold.ratio',
    threshold.ratio,
    'above 0 and at most 1',
    (n) => n > 0 && n <= 1,
  );
  const within = checkPeriod('threshold.within', orDefault(threshold.within, 10_000));
  const minimum = checkCount('threshold.minimum', orDefault(threshold.minimum, 10), 1);
  return () => ratioCounter(ratio, within, minimum);
}

function consecutiveCounter(threshold: number): FailureCounter {
  let failures = 0;
  return (hasFailed) => {
    failures = hasFailed ? failures + 1 : 0;
    return failures >= threshold;
  };
}

/** The calls that ended in the same millisecond. */
interface Bucket {
  readonly expiresAt: number;
  calls: number;
  failures: number;
}

function ratioCounter(ratio: number, within: number, minimum: number): FailureCounter {
  // A busy service may end millions of calls within the window. We keep buckets instead of single calls, so that the
  // memory depends only on the length of the window. `calls` and `failures` are the totals of all the buckets.
  const buckets = new Ring<Bucket>();
  let calls = 0;
  let failures = 0;
  return (hasFailed) => {
    const time = now();
    while (buckets.size > 0 && buckets.at(0).expiresAt <= time) {
      const expired = buckets.shift();
      calls -= expired.calls;
      failures -= expired.failures;
    }
    const expiresAt = Math.ceil(time + within);
    if (buckets.size === 0 || buckets.at(buckets.size - 1).expiresAt !== expiresAt)
      buckets.push({ expiresAt, calls: 0, failures: 0 });
    const newest = buckets.at(buckets.size - 1);
    newest.calls++;
    calls++;
    if (hasFailed) {
      newest.failures++;
      failures++;
    }
    return calls >= minimum && failures / calls >= ratio;
  };
}
