import { hasName, reasonOf } from '../core/failure.js';
import { propertyOf } from '../core/inspect.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import type { WaitOptions } from '../core/options.js';
import type { Task } from '../core/run/context.js';
import { abandonable } from '../time/abandon.js';

/**
 * How a piece of work ended, as reported by {@link outcome}.
 *
 * Check `status`, and then read `value` or `error`.
 *
 * - `'ok'`: the work succeeded.
 * - `'timeout'`: the error, or the `cause` of an `AbortError`, is named `TimeoutError`. That includes the
 *   error from `AbortSignal.timeout`.
 * - `'cancelled'`: the error is named `AbortError`, or is the reason of the `signal` given to `outcome`.
 * - `'refused'`: the error is a {@link ChannelClosedError}, a {@link StoppedError}, an {@link OverflowError}
 *   or a {@link CircuitOpenError}.
 * - `'failed'`: any other error.
 */
export type Outcome<T> =
  | { status: 'ok'; value: T }
  | { status: 'failed'; error: unknown }
  | { status: 'cancelled'; error: unknown }
  | { status: 'timeout'; error: unknown }
  | { status: 'refused'; error: unknown };

/** We compare codes and not classes, because the error may come from another copy of millrace. */
const REFUSAL_CODES = new Set<unknown>([
  'ERR_CHANNEL_CLOSED',
  'ERR_STOPPED',
  'ERR_OVERFLOW',
  'ERR_CIRCUIT_OPEN',
]);

function statusOf(error: unknown, signal: AbortSignal | undefined): Exclude<Outcome<never>['status'], 'ok'> {
  // Comparing the name also recognises the platform's error, from `AbortSignal.timeout`.
  if (hasName(error, 'TimeoutError')) return 'timeout';
  if (hasName(error, 'AbortError')) {
    // Node's APIs throw an `AbortError` whatever the signal's reason was, and put the reason in `cause`.
    return hasName(propertyOf(error, 'cause'), 'TimeoutError') ? 'timeout' : 'cancelled';
  }
  // An abort rejects the wait at once, with the signal's reason. So any other error was thrown before the abort, and
  // is a real failure even if `isCancellation` would accept its name.
  if (signal?.aborted && Object.is(error, reasonOf(signal))) return 'cancelled';
  return REFUSAL_CODES.has(propertyOf(error, 'code')) ? 'refused' : 'failed';
}

/**
 * Waits for a promise or a function, and resolves with an {@link Outcome} instead of throwing.
 *
 * It never rejects. It recognises a cancellation by the error name `AbortError`. If you abort with a reason
 * of your own, or the work reports an abort with an error of its own, as many SDKs do, pass the signal in
 * `options` too. Otherwise the status will be `'failed'`.
 *
 * Cancel safety: an abort or a timeout resolves the call at once, and aborts the function's signal. The work
 * is not awaited, so it may keep running and may still take effect.
 *
 * @example
 * ```ts
 * import { outcome, sleep } from 'millrace';
 *
 * console.log(await outcome(async () => 42)); // → { status: 'ok', value: 42 }
 *
 * const slow = await outcome(({ signal }) => sleep(60_000, { signal }), { timeout: 10 });
 * console.log(slow.status); // → timeout
 * ```
 */
export function outcome<T>(work: PromiseLike<T> | Task<T>, options?: WaitOptions): Promise<Outcome<T>> {
  warnIfDiagnosing('outcome', options, 'signal timeout');
  return abandonable('outcome', work, () => options).then(
    (value) => ({ status: 'ok', value }),
    (error: unknown) => ({ status: statusOf(error, options?.signal), error }),
  );
}
