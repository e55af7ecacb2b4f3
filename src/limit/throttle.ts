import { done } from '../core/schedule/time-slice.js';
import { Context, ownSignal } from '../core/run/context.js';
import { Waiter } from '../core/wait/waiter.js';
import type { PauseGate } from '../sync/pause-state.js';
import type { Circuit } from './breaker/circuit.js';
import { type Demand, firstOf } from './rate/cost.js';
import { type Pass, Turnstile } from './admission-gate.js';

/** What a call has to get past before it starts. */
export interface Throttle {
  readonly demand?: Demand | undefined;
  readonly pause?: PauseGate | undefined;
  readonly circuit?: Circuit | undefined;
  /** Gets each wait's turnstile, for a message that says what holds the call up. */
  readonly onWait?: ((turnstile: Turnstile) => void) | undefined;
}

/**
 * Runs `task` once it has passed a turnstile of its own, and settles only when it has returned.
 * Aborting `context` ends the wait, which is not work to the pause.
 */
export async function throttled<T>(
  { demand, pause, circuit, onWait }: Throttle,
  context: Context,
  task: (pass: Pass) => T | PromiseLike<T>,
): Promise<T> {
  let waiter: Waiter | undefined;
  const turnstile = new Turnstile(() => waiter?.grant(), pause, circuit);
  try {
    // Even a rate that is free at once is a wait, after which the caller may have left or the slice be spent.
    for (let mayPass = demand === undefined; ; mayPass = true) {
      Context.throwIfAborted(context);
      const open = turnstile.ask(demand);
      // Asking a breaker may call its `onChange`.
      if (circuit !== undefined) Context.throwIfAborted(context);
      if (!open) {
        onWait?.(turnstile);
        waiter = new Waiter(turnstile.obstacle, turnstile.paused ? 'waitWhilePaused' : 'acquire', undefined);
        await waiter.wait({ signal: ownSignal(context) });
      } else if (mayPass) {
        break;
      } else {
        await done(firstOf(demand as Demand), 'acquire');
      }
    }
  } catch (error) {
    turnstile.release();
    throw error;
  }

  const pass = turnstile.pass();
  try {
    let result: T | PromiseLike<T>;
    try {
      result = task(pass);
    } finally {
      pass.started();
    }
    return await result;
  } finally {
    pass.finished();
  }
}
