import { wrongType } from '../core/arguments.js';
import { abortWith, newController } from '../core/controller.js';
import { reasonOf } from '../core/failure.js';
import { keepAlive } from '../core/link.js';
import { checkSignal, checkWaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { guard, type Waiter } from '../core/waiter.js';

/** A signal that follows others. */
export interface LinkedSignal extends Disposable {
  /** Aborts with the reason of the first parent to abort, with a `TimeoutError`, or by `abort`. */
  readonly signal: AbortSignal;
  /** Aborts this signal, and not its parents. */
  readonly abort: (reason?: unknown) => void;
  /** Detaches from the parents and clears the timer. It does not abort the signal. */
  [Symbol.dispose](): void;
}

const LINK: Owner = { label: 'linkSignals' };

/** Combines signals and a timeout into one signal. `undefined` entries are passed over. */
export function linkSignals(
  signals: Iterable<AbortSignal | undefined>,
  options?: { timeout?: number | undefined },
): LinkedSignal {
  if (typeof signals?.[Symbol.iterator] !== 'function')
    throw wrongType('signals', 'an array of signals', signals);
  const parents = [...signals].flatMap((signal, index) =>
    signal === undefined ? [] : [checkSignal(`signals[${index}]`, signal)],
  );
  checkWaitOptions(options);

  const controller = newController();
  const guards: Waiter[] = [];
  const detach = (): void => {
    for (const waiter of guards.splice(0)) waiter.discard();
    // Or each signal would keep all that it was ever linked from.
    parents.length = 0;
  };
  const abort = (reason?: unknown): void => {
    detach();
    abortWith(controller, reason);
  };

  const aborted = parents.find((signal) => signal.aborted);
  if (aborted !== undefined) abort(reasonOf(aborted));
  else {
    for (const signal of parents) guards.push(guard(LINK, { signal }, abort));
    // A function's signal follows its caller's only while somebody holds it.
    keepAlive(controller.signal, parents);
    guards.push(guard(LINK, { timeout: options?.timeout }, abort));
  }
  return { signal: controller.signal, abort, [Symbol.dispose]: detach };
}
