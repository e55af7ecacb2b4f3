import { Context, faceOf, type TaskContext } from '../core/context.js';
import { echoes } from '../core/failure.js';
import type { RateWindow } from '../sync/rate-window.js';
import { throttled } from '../sync/throttle.js';
import { type RetryPlan, runAttempts } from '../task/retry.js';
import { withDeadline } from '../time/deadline.js';
import type { Stage } from './stage.js';

/** What a call returns to say that the exit found its item waiting, not in the user's function. It is dropped. */
export const UNSTARTED = Symbol('unstarted');

export interface CallPolicy {
  readonly retry: RetryPlan<unknown> | undefined;
  readonly window: RateWindow | undefined;
  readonly timeout: number;
}

type Call = (item: unknown, context: TaskContext) => unknown;
export type PolicyCall = (item: unknown, context: Context) => unknown;

/** Puts a stage's `retry`, `rateLimiter` and `timeout` around its function. */
export function withPolicy(call: Call, { retry, window, timeout }: CallPolicy, stage: Stage): PolicyCall {
  const throttle = { window, gate: stage.run.gate };
  const label = `the stage "${stage.name}"`;

  return async (item, context) => {
    let waiting = true;
    const attempt = async (given: TaskContext): Promise<unknown> => {
      try {
        return await call(item, given);
      } finally {
        // After a timeout, too, no further attempt is waited for.
        waiting = !stage.halted && Context.abortion(context) === undefined;
      }
    };
    try {
      return await withDeadline(label, timeout, context, () =>
        retry === undefined
          ? throttled(throttle, context, () => attempt(faceOf(context)))
          : runAttempts(attempt, retry, throttle, context),
      );
    } catch (error) {
      if (waiting && stage.halted && echoes(error, Context.abortion(context)?.error)) return UNSTARTED;
      throw error;
    }
  };
}
