import { checkDuration } from '../core/arguments.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import { checkMayStart, type SignalOptions } from '../core/options.js';
import { rejected } from '../core/schedule/time-slice.js';
import { startTimer, type StopTimer } from '../core/schedule/timers.js';
import type { Resource } from '../core/wait/resource.js';
import { Waiter } from '../core/wait/waiter.js';

/** A waiter together with the timer that grants it. If the caller gives up, the timer is stopped. */
export class Delay implements Resource {
  readonly label: string;
  readonly waiter: Waiter;
  readonly #stopTimer: StopTimer;

  constructor(label: string, ms: number, value?: unknown) {
    this.label = label;
    this.waiter = new Waiter(this, '', undefined);
    this.#stopTimer = startTimer(ms, () => this.waiter.grant(value));
  }

  withdrawn(): void {
    this.#stopTimer();
  }
}

/**
 * Resolves after `ms` milliseconds.
 *
 * With `Infinity` it waits until the signal aborts, and does not keep the process alive.
 *
 * Cancel safety: an abort clears the timer and rejects the call with `signal.reason`.
 *
 * @throws A `RangeError` if `ms` is negative or `NaN`.
 *
 * @example
 * ```ts
 * import { sleep } from 'millrace';
 *
 * await sleep(10);
 *
 * const controller = new AbortController();
 * const nap = sleep(60_000, { signal: controller.signal });
 * controller.abort();
 * await nap.catch((error) => console.log(error.name)); // → AbortError
 * ```
 */
export function sleep(ms: number, options?: SignalOptions): Promise<void> {
  warnIfDiagnosing('sleep', options, 'signal');
  try {
    checkDuration('ms', ms);
    checkMayStart(options);
  } catch (error) {
    return rejected({ label: 'sleep' }, '', error);
  }
  return new Delay(`sleep(${ms})`, ms).waiter.wait(options);
}
