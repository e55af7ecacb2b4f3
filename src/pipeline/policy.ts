import { Context, faceOf, type TaskContext } from '../core/context.js';
import { echoes } from '../core/failure.js';
import type { Demand } from '../limit/demand.js';
import { throttled } from '../limit/throttle.js';
import { Attempts } from '../task/attempts.js';
import type { RetryPlan } from '../task/retry-policy.js';
import { withDeadline } from '../time/deadline.js';
import type { Stage } from './stage.js';

/** What a call returns to say that the exit found its item waiting, not in the user's function. It is dropped. */
export const UNSTARTED = Symbol('unstarted');

export interface CallPolicy {
  readonly retry: RetryPlan<unknown> | undefined;
  readonly demandOf: (item: unknown) => Demand | undefined;
  readonly timeout: number;
}

type Call = (item: unknown, context: TaskContext) => unknown;
export type PolicyCall = (item: unknown, context: Context) => unknown;

/** Puts a stage's `retry`, `rateLimiter` and `timeout` around its function. */
export function withPolicy(call: Call, { retry, demandOf, timeout }: CallPolicy, stage: Stage): PolicyCall {
  const label = `the stage "${stage.name}"`;

  return async (item, context) => {
    const throttle = { demand: demandOf(item), pause: stage.run.gate };
    const attempts = retry && new Attempts(retry, throttle, context);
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
      return await withDeadline(
        label,
        timeout,
        context,
        () => attempts?.run(attempt) ?? throttled(throttle, context, () => attempt(faceOf(context))),
        (overrun) => attempts?.explain(overrun),
      );
    } catch (error) {
      if (waiting && stage.halted && echoes(error, Context.abortion(context)?.error)) return UNSTARTED;
      throw error;
    }
  };
}
