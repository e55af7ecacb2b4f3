// Combines signals through listeners that can be removed again, which `AbortSignal.any` does not allow.
import { wrongType } from '../core/arguments.js';
import { reasonOf } from '../core/failure.js';
import { warnIfDiagnosing } from '../core/mistakes.js';
import { checkSignal, checkWaitOptions } from '../core/options.js';
import { abortWith, newController } from '../core/signal/controller.js';
import { keepAlive } from '../core/signal/link.js';
import type { Resource } from '../core/wait/resource.js';
import { watchCancellation, type Waiter } from '../core/wait/waiter.js';

/** The result of {@link linkSignals}: a combined signal, and the means to abort it or to unlink it. */
export interface LinkedSignal extends Disposable {
  /**
   * The combined signal. Its reason is that of the first input signal to abort, a {@link TimeoutError} if the
   * timeout passes first, or the reason given to `abort`.
   */
  readonly signal: AbortSignal;
  /** Aborts the combined signal. The input signals are not affected. */
  readonly abort: (reason?: unknown) => void;
  /** Removes the listeners from the input signals and clears the timer. It does not abort the signal. */
  [Symbol.dispose](): void;
}

const LINK: Resource = { label: 'linkSignals' };

/**
 * Combines several signals and an optional timeout into one signal.
 *
 * Entries that are `undefined` are ignored, so you can pass an optional signal as it is. `options.timeout` is
 * in milliseconds.
 *
 * Dispose the result when the work is over. Until then, or until it aborts, it listens to the input signals
 * and its timer keeps the process alive. After disposal the input signals cannot stop the work, so finish
 * reading a response's body first. To limit only the wait for the headers, use {@link withTimeout}.
 *
 * @example
 * ```ts
 * import { linkSignals } from 'millrace';
 *
 * const shutdown = new AbortController();
 * const request = new AbortController();
 * using link = linkSignals([shutdown.signal, request.signal], { timeout: 30_000 });
 *
 * request.abort('client left');
 * console.log(link.signal.reason); // → client left
 * ```
 */
export function linkSignals(
  signals: Iterable<AbortSignal | undefined>,
  options?: { timeout?: number | undefined },
): LinkedSignal {
  warnIfDiagnosing('linkSignals', options, 'timeout');
  if (typeof signals?.[Symbol.iterator] !== 'function')
    throw wrongType('signals', 'an array of signals', signals);
  const parents = [...signals].flatMap((signal, index) =>
    signal === undefined ? [] : [checkSignal(`signals[${index}]`, signal)],
  );
  checkWaitOptions(options);

  const controller = newController();
  const watches: Waiter[] = [];
  const detach = (): void => {
    for (const waiter of watches.splice(0)) waiter.discard();
    // `keepAlive` holds this array. If it stayed full, a signal would keep every signal that it was ever derived from.
    parents.length = 0;
  };
  const abort = (reason?: unknown): void => {
    detach();
    abortWith(controller, reason);
  };

  const aborted = parents.find((signal) => signal.aborted);
  if (aborted !== undefined) abort(reasonOf(aborted));
  else {
    for (const signal of parents) watches.push(watchCancellation(LINK, { signal }, abort));
    // An input may be the signal of a function that has returned, which follows its caller's only while it is alive.
    keepAlive(controller.signal, parents);
    watches.push(watchCancellation(LINK, { timeout: options?.timeout }, abort));
  }
  return { signal: controller.signal, abort, [Symbol.dispose]: detach };
}
