import type { Task } from '../core/context.js';
import { ChannelClosedError, OverflowError, StoppedError } from '../core/errors.js';
import { hasName } from '../core/failure.js';
import type { WaitOptions } from '../core/options.js';
import { abandonable } from '../time/abandon.js';

/** How a call ended. `status` narrows it. */
export type Outcome<T> =
  | { status: 'ok'; value: T }
  | { status: 'failed'; error: unknown }
  | { status: 'cancelled'; error: unknown }
  | { status: 'timeout'; error: unknown }
  | { status: 'refused'; error: unknown };

function statusOf(error: unknown, signal: AbortSignal | undefined): Exclude<Outcome<never>['status'], 'ok'> {
  // By name, which also takes in the platform's own, from `AbortSignal.timeout`.
  if (hasName(error, 'TimeoutError')) return 'timeout';
  if (hasName(error, 'AbortError')) {
    // Node's APIs wrap the signal's reason.
    return hasName((error as Error).cause, 'TimeoutError') ? 'timeout' : 'cancelled';
  }
  if (signal?.aborted && Object.is(error, signal.reason)) return 'cancelled';
  const refused = [ChannelClosedError, StoppedError, OverflowError].some((Kind) => error instanceof Kind);
  return refused ? 'refused' : 'failed';
}

/**
 * Tells how a promise or a task ended, and never rejects. `'refused'` means closed, stopped or overflowed.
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
