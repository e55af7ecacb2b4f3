// When a closed breaker has seen enough failures to open.
import { checkCount, checkNumber, checkPeriod, orDefault, wrongType } from '../../core/arguments.js';
import { now } from '../../core/schedule/now.js';
import { Ring } from '../../core/collections/ring.js';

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

/** Counts one result, and gives whether the threshold is reached. */
export type Tally = (failed: boolean) => boolean;

/** Gives the function that makes an empty tally. */
export function readThreshold(threshold: number | RatioThreshold): () => Tally {
  if (typeof threshold === 'number') {
    checkCount('threshold', threshold, 1);
    return () => inARow(threshold);
  }
  if (typeof threshold !== 'object' || threshold === null) {
    throw wrongType('threshold', 'a number of failures or { ratio, within, minimum }', threshold);
  }
  const ratio = checkNumber(
    'threshold.ratio',
    threshold.ratio,
    'above 0 and at most 1',
    (n) => n > 0 && n <= 1,
  );
  const within = checkPeriod('threshold.within', orDefault(threshold.within, 10_000));
  const minimum = checkCount('threshold.minimum', orDefault(threshold.minimum, 10), 1);
  return () => byRatio(ratio, within, minimum);
}

function inARow(most: number): Tally {
  let failures = 0;
  return (failed) => (failures = failed ? failures + 1 : 0) >= most;
}

function byRatio(ratio: number, within: number, minimum: number): Tally {
  /** One for each millisecond that had a result, so a busy service costs no more memory than a steady one. */
  const recent = new Ring<{ readonly until: number; calls: number; failures: number }>();
  let [calls, failures] = [0, 0];
  return (failed) => {
    const time = now();
    while (recent.size > 0 && recent.at(0).until <= time) {
      const oldest = recent.shift();
      calls -= oldest.calls;
      failures -= oldest.failures;
    }
    const until = Math.ceil(time + within);
    if (recent.size === 0 || recent.at(recent.size - 1).until !== until)
      recent.push({ until, calls: 0, failures: 0 });
    const latest = recent.at(recent.size - 1);
    latest.calls++;
    latest.failures += Number(failed);
    failures += Number(failed);
    return ++calls >= minimum && failures / calls >= ratio;
  };
}
