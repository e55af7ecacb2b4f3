import { checkDuration, checkOptions, show } from './arguments.js';
import { rejected } from './breath.js';
import { reasonOf } from './failure.js';
import type { Owner } from './seam.js';

/** Lets a call be aborted. */
export interface SignalOptions {
  /** Aborting it rejects the call with `signal.reason`, even when the call had no need to wait. */
  signal?: AbortSignal | undefined;
}

/** Lets a wait be aborted or time out. A wait that rejects has had no effect. */
export interface WaitOptions extends SignalOptions {
  /** Milliseconds for the whole call, after which it rejects with `TimeoutError`. 0 refuses to wait. */
  timeout?: number | undefined;
}

/** Options of a call that waits for its turn, and then runs a function. */
export interface RunOptions extends WaitOptions {
  /** Milliseconds for the function alone. The caller then gets a `TimeoutError`, and the function's signal aborts. */
  runTimeout?: number | undefined;
}

/** Names an object in error messages and diagnostics. */
export interface NameOptions {
  /** Appears in error messages and diagnostics. */
  name?: string | undefined;
}

export function checkSignal(name: string, signal: AbortSignal): AbortSignal {
  // By shape, since a signal may come from another realm.
  if (typeof signal?.aborted !== 'boolean' || typeof signal.addEventListener !== 'function') {
    const got = (signal as { abort?: unknown })?.abort ? 'an AbortController: pass its signal' : show(signal);
    throw new TypeError(`${name} must be an AbortSignal, got ${got}`);
  }
  return signal;
}

export function runTimeoutIn(options: RunOptions | undefined): number | undefined {
  return options?.runTimeout === undefined ? undefined : checkDuration('runTimeout', options.runTimeout);
}

export function checkWaitOptions(options: WaitOptions | undefined): void {
  if (options === undefined) return;
  checkOptions(options);
  const { signal, timeout } = options;
  if (timeout !== undefined) checkDuration('timeout', timeout);
  if (signal !== undefined) checkSignal('signal', signal);
  else if ('aborted' in options) throw new TypeError('options must be { signal }, got the signal itself');
}

/** Throws what a call must reject with before it does anything: bad options, or an aborted signal's reason. */
export function checkMayStart(options: WaitOptions | undefined): void {
  if (options === undefined) return;
  checkWaitOptions(options);
  if (options.signal?.aborted) throw reasonOf(options.signal);
}

/** `checkMayStart` for a call with no other argument to check: gives the rejection, if there is one. */
export function refusal(
  owner: Owner,
  verb: string,
  options: WaitOptions | undefined,
): Promise<never> | undefined {
  if (options === undefined) return undefined;
  try {
    checkMayStart(options);
    return undefined;
  } catch (error) {
    return rejected(owner, verb, error);
  }
}
