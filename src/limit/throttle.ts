import { done } from '../core/schedule/time-slice.js';
import { Context, ownSignal } from '../core/run/context.js';
import { Waiter } from '../core/wait/waiter.js';
import type { PauseState } from '../sync/pause-state.js';
import type { Circuit } from './breaker/circuit.js';
import { type Cost, firstOf } from './rate/cost.js';
import { type StartPermit, AdmissionGate } from './admission-gate.js';

/** What a call has to get past before it starts. */
export interface Throttle {
  readonly cost?: Cost | undefined;
  readonly pause?: PauseState | undefined;
  readonly circuit?: Circuit | undefined;
  /** Gets each wait's turnstile, for a message that says what holds the call up. */
  readonly onWait?: ((gate: AdmissionGate) => void) | undefined;
}

/**
 * Runs `task` once it has passed a turnstile of its own, and settles only when it has returned.
 * Aborting `context` ends the wait, which is not work to the pause.
 */
export async function throttled<T>(
  { cost, pause, circuit, onWait }: Throttle,
  context: Context,
  task: (pass: StartPermit) => T | PromiseLike<T>,
): Promise<T> {
  let waiter: Waiter | undefined;
  const gate = new AdmissionGate(() => waiter?.grant(), pause, circuit);
  try {
    // Even a rate that is free at once is a wait, after which the caller may have left or the slice be spent.
    for (let mayPass = cost === undefined; ; mayPass = true) {
      Context.throwIfAborted(context);
      const open = gate.ask(cost);
      // Asking a breaker may call its `onChange`.
      if (circuit !== undefined) Context.throwIfAborted(context);
      if (!open) {
        onWait?.(gate);
        waiter = new Waiter(gate.obstacle, gate.paused ? 'waitWhilePaused' : 'acquire', undefined);
        await waiter.wait({ signal: ownSignal(context) });
      } else if (mayPass) {
        break;
      } else {
        await done(firstOf(cost as Cost), 'acquire');
      }
    }
  } catch (error) {
    gate.release();
    throw error;
  }

  const pass = gate.pass();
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
