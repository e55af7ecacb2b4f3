import { checkDuration, checkOptions, show } from './arguments.js';
import { reasonOf } from './failure.js';
import { rejected } from './schedule/time-slice.js';
import type { Resource } from './wait/resource.js';

/** The options of a call that can be aborted. */
export interface SignalOptions {
  /**
   * Cancels the call. When the signal aborts, the call rejects with `signal.reason`. If the signal is already
   * aborted, the call rejects even if it could have succeeded without waiting.
   */
  signal?: AbortSignal | undefined;
}

/**
 * The options of a call that can be aborted or can time out.
 *
 * What an abort or a timeout leaves behind depends on how far the call had got:
 *
 * - If the call was still waiting, it has no effect. It takes no item, permit or rate budget, and its
 *   function never runs.
 * - If its function was running, the function's signal aborts. The function may already have acted, and it
 *   counts against any concurrency limit until it returns.
 * - If the call had just been given its item or permit, it succeeds, even if the calling code has not resumed
 *   yet. So the item or permit is never lost.
 *
 * @example
 * ```ts
 * import { Channel } from 'millrace';
 *
 * const jobs = new Channel<string>({ capacity: 1 });
 * await jobs.receive({ timeout: 10 }).catch((error) => console.log(error.name)); // → TimeoutError
 *
 * // The receive that timed out does not take the next item.
 * await jobs.send('resize');
 * console.log(await jobs.receive()); // → resize
 * ```
 */
export interface WaitOptions extends SignalOptions {
  /**
   * The time limit for the whole call, in milliseconds, including any time spent in a queue. When it passes,
   * the call rejects with a {@link TimeoutError}.
   *
   * With 0, a call that would have to wait is rejected. A `run` or an `ask` with no call ahead of it does
   * start its function, but times out unless the function finishes before the next timer fires.
   *
   * @defaultValue No limit.
   */
  timeout?: number | undefined;
}

/** The options of a call that waits in a queue and then runs a function. */
export interface RunOptions extends WaitOptions {
  /**
   * The time limit for the wait before the function starts, in milliseconds. When the limit passes, the call
   * rejects with a {@link TimeoutError} and the function never runs. A function that has started is never
   * aborted by this limit. With 0, the call is rejected unless there is room for it now.
   *
   * Under overload, prefer this to `timeout`. With `timeout` alone, each function starts just before its caller
   * gives up, so the service does a lot of work and finishes almost none of it.
   *
   * @defaultValue No limit.
   */
  waitTimeout?: number | undefined;
  /**
   * The time limit for the function alone, in milliseconds. Time spent in the queue does not count. When the
   * limit passes, the call rejects with a {@link TimeoutError} and the function's signal aborts.
   *
   * @defaultValue No limit.
   */
  runTimeout?: number | undefined;
}

/** The option that limits how many callers may wait for an object. */
export interface MaxWaitingOptions {
  /**
   * The most callers that may wait for their work to start. Once this many are waiting, another call that would
   * have to wait is rejected at once with an {@link OverflowError}, and is counted in `stats().refused`.
   * With 0, no call ever waits.
   *
   * @defaultValue `Infinity`
   */
  maxWaiting?: number | undefined;
}

/** The option that gives an object a name. */
export interface NameOptions {
  /**
   * Identifies the object in error messages and diagnostics.
   *
   * @defaultValue The kind of object, such as `Channel`.
   */
  name?: string | undefined;
}

export function checkSignal(name: string, signal: AbortSignal): AbortSignal {
  // A signal may come from another realm or from a polyfill, so we check its shape and not its class.
  if (typeof signal?.aborted !== 'boolean' || typeof signal.addEventListener !== 'function') {
    const got = (signal as { abort?: unknown })?.abort ? 'an AbortController: pass its signal' : show(signal);
    throw new TypeError(`${name} must be an AbortSignal, got ${got}`);
  }
  return signal;
}

export function checkWaitOptions(options: WaitOptions | undefined): void {
  if (options === undefined) return;
  checkOptions(options);
  const { signal, timeout } = options;
  if (timeout !== undefined) checkDuration('timeout', timeout);
  if (signal !== undefined) checkSignal('signal', signal);
  else if ('aborted' in options) throw new TypeError('options must be { signal }, got the signal itself');
}

export function checkRunOptions(options: RunOptions | undefined): void {
  if (options === undefined) return;
  checkWaitOptions(options);
  const { waitTimeout, runTimeout } = options;
  if (waitTimeout !== undefined) checkDuration('waitTimeout', waitTimeout);
  if (runTimeout !== undefined) checkDuration('runTimeout', runTimeout);
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw reasonOf(signal);
}

/** The first check of a call that waits, unless a `TaskRunner` handles the call. It throws for bad options, and throws the reason of an aborted signal. */
export function checkMayStart(options: WaitOptions | undefined): void {
  if (options === undefined) return;
  checkWaitOptions(options);
  throwIfAborted(options.signal);
}

/** `checkMayStart` for a call that has no other argument to check. It returns a rejected promise instead of throwing. */
export function rejectIfCannotStart(
  resource: Resource,
  operation: string,
  options: WaitOptions | undefined,
): Promise<never> | undefined {
  if (options === undefined) return undefined;
  try {
    checkMayStart(options);
    return undefined;
  } catch (error) {
    return rejected(resource, operation, error);
  }
}
