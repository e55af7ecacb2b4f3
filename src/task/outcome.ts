import type { Task } from '../core/context.js';
import type { MillraceError } from '../core/errors.js';
import { hasName, reasonOf } from '../core/failure.js';
import type { WaitOptions } from '../core/options.js';
import { abandonable } from '../time/abandon.js';

/** How a call ended. `status` narrows it. */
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
 * Tells how a promise or a task ended, and never rejects. `'refused'` means closed, stopped, overflowed or an open breaker.
 * `'cancelled'` means an `AbortError`, or the reason of `options.signal`: any other reason looks like a failure.
 *
 * Cancel safety: as `withTimeout`, the work is told and not awaited.
 */
export function outcome<T>(work: PromiseLike<T> | Task<T>, options?: WaitOptions): Promise<Outcome<T>> {
  return abandonable('outcome', work, () => options).then(
    (value) => ({ status: 'ok', value }),
    (error: unknown) => ({ status: statusOf(error, options?.signal), error }),
  );
}
