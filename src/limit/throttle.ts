// Runs one function behind an AdmissionGate of its own. An attempt of `retry` and a call of a pipeline's stage use this.
import { Context, internalSignal } from '../core/run/context.js';
import { done } from '../core/schedule/time-slice.js';
import { Waiter } from '../core/wait/waiter.js';
import type { PauseState } from '../sync/pause-state.js';
import { type StartPermit, AdmissionGate } from './admission-gate.js';
import type { Circuit } from './breaker/circuit.js';
import { type Cost, firstLimiterOf } from './rate/cost.js';

/** The things that must all allow a function to start. */
export interface Throttle {
  readonly cost?: Cost | undefined;
  readonly pause?: PauseState | undefined;
  readonly circuit?: Circuit | undefined;
  /**
   * Called before each wait. A caller can keep the gate, to say in a timeout's message what held the call up. If this
   * throws, the call fails with that error instead of waiting.
   */
  readonly onWait?: ((gate: AdmissionGate) => void) | undefined;
}

/**
 * Waits until the rate, the pause and the breaker all allow a start, and then runs `task`. The task holds its permit, and
 * so counts as work for the pause, until it has settled. Aborting `context` ends the wait, but not a running task.
 */
export async function throttled<T>(
  { cost, pause, circuit, onWait }: Throttle,
  context: Context,
  task: (permit: StartPermit) => T | PromiseLike<T>,
): Promise<T> {
  let waiter: Waiter | undefined;
  const gate = new AdmissionGate(() => waiter?.grant(), pause, circuit);
  // Taking from a rate is an `acquire`, so it has to respect the time slice even if the rate is free. We therefore await
  // at least once when there is a cost. Anything may change during an await, so each one is followed by another `ask`.
  let mustAwait = cost !== undefined;
  try {
    for (;;) {
      Context.throwIfAborted(context);
      const isOpen = gate.ask(cost);
      // Asking a breaker may call the user's `onChange`, which may have aborted this call.
      if (circuit !== undefined) Context.throwIfAborted(context);
      if (isOpen && !mustAwait) break;
      mustAwait = false;
      if (isOpen) {
        await done(firstLimiterOf(cost as Cost), 'acquire');
      } else {
        onWait?.(gate);
        waiter = new Waiter(gate.obstacle, gate.isPaused ? 'waitWhilePaused' : 'acquire', undefined);
        await waiter.wait({ signal: internalSignal(context) });
      }
    }
  } catch (error) {
    gate.release();
    throw error;
  }

  // The gate's answer holds only for this moment, so there must be no await between the last `ask` and the task.
  const permit = gate.takePermit();
  try {
    let result: T | PromiseLike<T>;
    try {
      result = task(permit);
    } finally {
      permit.started();
    }
    return await result;
  } finally {
    permit.finished();
  }
}
