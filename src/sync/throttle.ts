import { Context, ownSignal } from '../core/context.js';
import type { PauseGate } from './pause-gate.js';
import type { RateWindow } from './rate-window.js';

/** What a call has to get past before it starts. */
export interface Throttle {
  readonly window: RateWindow | undefined;
  readonly gate: PauseGate | undefined;
}

/**
 * Runs `task` once no pause is requested and the rate allows it, and settles only when it has returned.
 * The wait is not work to the pause, and a rate slot is never carried across one, which would let starts bunch up.
 */
export async function throttled<T>(
  { window, gate }: Throttle,
  context: Context,
  task: () => T | PromiseLike<T>,
): Promise<T> {
  for (;;) {
    Context.throwIfAborted(context);
    if (gate?.requested) {
      await gate.parked.park(gate, 'waitWhilePaused', undefined, { signal: ownSignal(context) });
      continue;
    }
    if (window === undefined) break;
    await window.reserve({ signal: ownSignal(context) });
    if (!gate?.requested && Context.abortion(context) === undefined) break;
    window.giveBack(1);
  }

  gate?.enter();
  try {
    let result: T | PromiseLike<T>;
    try {
      result = task();
    } finally {
      window?.started(1);
    }
    return await result;
  } finally {
    window?.finished(1);
    gate?.leave();
  }
}
