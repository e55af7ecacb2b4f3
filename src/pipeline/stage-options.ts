import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFlag,
  checkFunction,
  orDefault,
  wrongType,
} from '../core/arguments.js';
import type { TaskContext } from '../core/context.js';
import type { NameOptions, SignalOptions } from '../core/options.js';
import { demandsOf, type Rate } from '../limit/rate-limiter.js';
import { readRetryPolicy, type RetryPolicy } from '../task/retry-policy.js';
import type { CallPlan } from './call-stage.js';
import type { CallPolicy } from './policy.js';

/** A stage's function. Its `context.signal` aborts when the run ends early or the call times out. */
export type StageFunction<T, R> = (item: T, context: TaskContext) => R | PromiseLike<R>;

/** Options of a stage that calls a function for each item. */
export interface StageOptions<T, R = unknown> extends NameOptions {
  /** The most calls to run at once, 1 by default. The stage holds at most twice as many items. */
  concurrency?: number | undefined;
  /** Whether items leave in the order in which they came (the default), or as they finish. */
  ordered?: boolean | undefined;
  /** Items with the same key, as a `Map` compares them, run one after another, in order. */
  key?: ((item: T) => unknown) | undefined;
  /** Tries a failed call again, as `retry` does. */
  retry?: RetryPolicy<R> | undefined;
  /** Every call, and every further attempt, waits for it and counts against it. A function is asked once for each item. */
  rateLimiter?: Rate | ((item: T) => Rate | undefined) | undefined;
  /**
   * Milliseconds for one item, its attempts and all its waits included: for the limiter, a backoff or a pause. The call is then aborted and
   * awaited, and fails with `TimeoutError`.
   */
  timeout?: number | undefined;
  /** Gets each failure, and the item is skipped in place of failing the run. If it throws, the run fails. */
  onError?: ((error: unknown, item: T) => unknown) | undefined;
}

function readPolicy({ retry, rateLimiter, timeout }: StageOptions<unknown>): CallPolicy | undefined {
  if (retry === undefined && rateLimiter === undefined && timeout === undefined) return undefined;
  if (retry !== undefined && (typeof retry !== 'object' || retry === null)) {
    throw wrongType('retry', 'an object such as { attempts: 3 }', retry);
  }
  for (const name of ['rateLimiter', 'timeout', 'signal']) {
    // `retry` itself takes these, so they are easy to misplace, and a limit that is ignored does harm.
    if (retry !== undefined && (retry as Record<string, unknown>)[name] !== undefined) {
      throw new TypeError(
        `retry.${name} has no effect here: give ${name} to the ${name === 'signal' ? 'pipeline' : 'stage'}`,
      );
    }
  }
  return {
    retry: retry && readRetryPolicy(retry, 'retry.'),
    demandOf: demandsOf(rateLimiter),
    timeout: checkDuration('timeout', orDefault(timeout, Infinity)),
  };
}

/** Everywhere else a call takes its own signal, so one is easy to misplace here, and would go unheard. */
export function refuseSignal(options: unknown): void {
  if ((options as SignalOptions | undefined)?.signal !== undefined) {
    throw new TypeError('signal has no effect here: give it to pipeline(source, { signal })');
  }
}

export function planCalls<T, R>(
  fn: StageFunction<T, unknown>,
  options: StageOptions<T, R> | undefined,
  output: CallPlan['output'],
): CallPlan {
  const given = (options ?? {}) as StageOptions<unknown>;
  const { concurrency, ordered, key, onError } = given;
  return {
    call: checkFunction('fn', fn) as CallPlan['call'],
    output,
    concurrency: checkCount('concurrency', orDefault(concurrency, 1), 1),
    ordered: checkFlag('ordered', ordered, true),
    key: checkCallback('key', key),
    onError: checkCallback('onError', onError),
    policy: readPolicy(given),
  };
}
