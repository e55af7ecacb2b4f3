import { checkCallback, checkCount, checkFlag, checkFunction } from '../core/arguments.js';
import type { TaskContext } from '../core/context.js';
import type { NameOptions } from '../core/options.js';
import type { CallPlan } from './call-stage.js';

/** A stage's function. Its `context.signal` aborts when the run ends early or the call times out. */
export type StageFunction<T, R> = (item: T, context: TaskContext) => R | PromiseLike<R>;

/** Options of a stage that calls a function for each item. */
export interface StageOptions<T> extends NameOptions {
  /** The most calls to run at once, 1 by default. The stage holds at most twice as many items. */
  concurrency?: number | undefined;
  /** Whether items leave in the order in which they came (the default), or as they finish. */
  ordered?: boolean | undefined;
  /** Items with the same key, as a `Map` compares them, run one after another, in order. */
  key?: ((item: T) => unknown) | undefined;
  /** Gets each failure, and the item is skipped in place of failing the run. If it throws, the run fails. */
  onError?: ((error: unknown, item: T) => unknown) | undefined;
}

export function planCalls<T>(
  fn: StageFunction<T, unknown>,
  options: StageOptions<T> | undefined,
  output: CallPlan['output'],
): CallPlan {
  const { concurrency, ordered, key, onError } = (options ?? {}) as StageOptions<unknown>;
  return {
    call: checkFunction('fn', fn) as CallPlan['call'],
    output,
    concurrency: checkCount('concurrency', concurrency ?? 1, 1),
    ordered: checkFlag('ordered', ordered, true),
    key: checkCallback('key', key),
    onError: checkCallback('onError', onError),
    selfGated: false,
  };
}
