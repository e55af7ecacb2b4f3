import type { Task } from '../core/run/context.js';
import type { MillraceError } from '../core/errors.js';
import { hasName, reasonOf } from '../core/failure.js';
import type { WaitOptions } from '../core/options.js';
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

/** By code, since the error may be another copy's. */
const REFUSALS = new Set<unknown>(['ERR_CHANNEL_CLOSED', 'ERR_STOPPED', 'ERR_OVERFLOW', 'ERR_CIRCUIT_OPEN']);

function statusOf(error: unknown, signal: AbortSignal | undefined): Exclude<Outcome<never>['status'], 'ok'> {
  // By name, which also takes in the platform's own, from `AbortSignal.timeout`.
  if (hasName(error, 'TimeoutError')) return 'timeout';
  if (hasName(error, 'AbortError')) {
    // Node's APIs wrap the signal's reason.
    return hasName((error as Error).cause, 'TimeoutError') ? 'timeout' : 'cancelled';
  }
  if (signal?.aborted && Object.is(error, reasonOf(signal))) return 'cancelled';
  return REFUSALS.has((error as MillraceError | null | undefined)?.code) ? 'refused' : 'failed';
}

/**
 * Waits for a promise or a function, and resolves with an {@link Outcome} instead of throwing.
 *
 * It never rejects. It recognises a cancellation by the error name `AbortError`. If you abort with a reason
 * of your own, pass the signal in `options` too, or the status will be `'failed'`.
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
  return abandonable('outcome', work, () => options).then(
    (value) => ({ status: 'ok', value }),
    (error: unknown) => ({ status: statusOf(error, options?.signal), error }),
  );
}
