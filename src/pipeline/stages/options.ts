import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFlag,
  checkFunction,
  orDefault,
  wrongType,
} from '../../core/arguments.js';
import type { TaskContext } from '../../core/context.js';
import type { NameOptions, SignalOptions } from '../../core/options.js';
import type { Demand } from '../../limit/demand.js';
import { type KeyedLimiter, type KeyedLimiterOptions, keysOf } from '../../limit/keyed-limiter.js';
import type { Keys } from '../../limit/keys.js';
import { demandsOf, type Rate } from '../../limit/rate-limiter.js';
import { readRetryPolicy, type RetryPlan, type RetryPolicy } from '../../task/retry-policy.js';

/**
 * What a stage passes to its function. Its `signal` aborts when the call times out, or when the run ends early while
 * anything made from the item is still inside, even after the call has returned.
 */
export interface StageContext extends TaskContext {
  /** The item's position in this stage's input, from 0. */
  readonly index: number;
}

/** A stage's function. */
export type StageFunction<T, R> = (item: T, context: StageContext) => R | PromiseLike<R>;

/** Options of a stage that calls a function for each item. */
export interface StageOptions<T, R = unknown> extends NameOptions {
  /** The most calls to run at once, 1 by default. */
  concurrency?: number | undefined;
  /**
   * The most items that the stage holds: twice `concurrency` by default, and up to `Infinity`. A larger one lets work
   * go on behind a slow item or key. When it is given, an ordered `flatMap` also reads ahead, up to this many items.
   */
  window?: number | undefined;
  /** Whether items leave in the order in which they came (the default), or as they finish. */
  ordered?: boolean | undefined;
  /** Items with the same key, as a `Map` compares them, run one after another, in order. */
  key?: ((item: T) => unknown) | undefined;
  /**
   * With `key`, limits each key in place of running its items one by one. Each attempt passes through the limiter,
   * and an item that waits for its key takes no part of `concurrency`.
   */
  perKey?: KeyedLimiter<unknown> | KeyedLimiterOptions | undefined;
  /** Tries a failed call again, as `retry` does. */
  retry?: RetryPolicy<R> | undefined;
  /** Every call, and every further attempt, waits for it and counts against it. A function is asked once for each item. */
  rateLimiter?: Rate | ((item: T) => Rate | undefined) | undefined;
  /**
   * Milliseconds for one item, from when it has its key. It covers its attempts, and its waits for the limiter, a backoff
   * or a pause. The call is then aborted and awaited, and fails with `TimeoutError`.
   */
  timeout?: number | undefined;
  /** Gets each failure of the function or of `key`, and the item is skipped in place of failing the run. If it throws, the run fails. */
  onError?: ((error: unknown, item: T) => unknown) | undefined;
}

/** No output. */
export const NONE = Symbol('none');

export interface CallPolicy {
  readonly retry: RetryPlan<unknown> | undefined;
  readonly demandOf: (item: unknown) => Demand | undefined;
  readonly timeout: number;
}

export interface CallPlan {
  readonly call: StageFunction<unknown, unknown>;
  /** Whether the function cannot see a context. */
  readonly blind: boolean;
  /** Whether the call needs nothing but the item. */
  readonly bare: boolean;
  /** What to hand on, given the call's result. `NONE` for nothing. Without it, the result. */
  readonly output: ((result: unknown, item: unknown) => unknown) | undefined;
  readonly concurrency: number;
  readonly window: number;
  readonly readsAhead: boolean;
  readonly ordered: boolean;
  readonly key: ((item: unknown) => unknown) | undefined;
  readonly perKey: Keys | undefined;
  readonly onError: ((error: unknown, item: unknown) => unknown) | undefined;
  readonly policy: CallPolicy | undefined;
}

/** An arrow function whose one parameter, if any, is a name or a flat pattern. */
const ONE_PARAMETER = /^(?:async\s*)?(?:[\w$]+|\(\s*(?:[\w$]*|[[{][\w$\s,:]*[\]}])\s*\))\s*=>/;

/** Making a context costs as much as the rest of a quick call, so a function that cannot see one gets none. */
function seesOnlyItem(fn: unknown): boolean {
  return ONE_PARAMETER.test(Function.prototype.toString.call(fn));
}

function readPerKey({ key, perKey }: StageOptions<unknown>): Keys | undefined {
  if (perKey === undefined) return undefined;
  if (key === undefined) throw new TypeError('perKey needs key, a function that gives the key of one item');
  return keysOf(perKey, 'perKey');
}

function readPolicy({ retry, rateLimiter, timeout, perKey }: StageOptions<unknown>): CallPolicy | undefined {
  if (retry === undefined && rateLimiter === undefined && timeout === undefined && perKey === undefined)
    return undefined;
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

/** `inOrder` is false for a stage that never orders its outputs. */
export function planCalls(
  fn: unknown,
  options: unknown,
  output: CallPlan['output'],
  inOrder = true,
): CallPlan {
  const given = (options ?? {}) as StageOptions<unknown>;
  const call = checkFunction('fn', fn) as CallPlan['call'];
  const concurrency = checkCount('concurrency', orDefault(given.concurrency, 1), 1);
  const key = checkCallback('key', given.key);
  const policy = readPolicy(given);
  const blind = seesOnlyItem(call);
  return {
    call,
    blind,
    bare: blind && policy === undefined && key === undefined,
    output,
    concurrency,
    window: checkCount('window', orDefault(given.window, 2 * concurrency), 1),
    readsAhead: given.window !== undefined,
    ordered: checkFlag('ordered', given.ordered, true) && inOrder,
    key,
    perKey: readPerKey(given),
    onError: checkCallback('onError', given.onError),
    policy,
  };
}
