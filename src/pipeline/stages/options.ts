import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFlag,
  checkFunction,
  orDefault,
  wrongType,
  refuseBareNumber,
} from '../../core/arguments.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import type { TaskContext } from '../../core/run/context.js';
import type { NameOptions, SignalOptions } from '../../core/options.js';
import type { Cost } from '../../limit/rate/cost.js';
import {
  type KeyedLimiter,
  type KeyedLimiterOptions,
  keyedStateOf,
} from '../../limit/keyed/keyed-limiter.js';
import type { KeyedState } from '../../limit/keyed/keyed-state.js';
import { costFunctionOf, type Rate } from '../../limit/rate/rate-limiter.js';
import { readRetryPolicy, type RetryPlan, type RetryPolicy } from '../../task/retry/retry-policy.js';

/**
 * The second argument of a stage's function, with the call's `signal` and the item's `index`.
 *
 * The signal aborts if the call times out, or if the run stops early while the item is still in flight. That
 * holds even after the call has returned. So if one stage calls `fetch` with its signal and the next stage
 * reads the body, an abort stops the download in the middle of the body.
 *
 * - Once an item has been skipped, filtered out or finished by the pipeline's end, stopping the run does not
 *   abort its signals. Cancel a response's body yourself if you will not read it.
 * - `break` and `take` do not abort the signals of the items that they have delivered. They do abort the
 *   signal of a `flatMap` or `through` generator that they cut short.
 */
export interface StageContext extends TaskContext {
  /** The item's position among this stage's inputs, counted from 0. */
  readonly index: number;
}

/** The function that a stage calls for each item. It may be sync or async. */
export type StageFunction<T, R> = (item: T, context: StageContext) => R | PromiseLike<R>;

/**
 * Options for a stage that calls a function for each item: `map`, `filter`, `tap`, `flatMap`, `expand` and
 * `forEach`.
 *
 * `name` identifies the stage in statistics, in `onDrop` and in error messages. By default it is the method's
 * name, and a repeated name gets a number, as in `'map 2'`. A stage takes no `signal`: give that to
 * {@link pipeline}.
 */
export interface StageOptions<T, R = unknown> extends NameOptions {
  /**
   * The most calls that run at once.
   *
   * @defaultValue 1
   */
  concurrency?: number | undefined;
  /**
   * The most items that the stage holds. That includes items that wait for their key, items in a call, and
   * results that wait to leave.
   *
   * Results that wait behind a slow item can fill the window, and so can items that wait for one busy key.
   * The stage then takes no more items. Raise the window, up to `Infinity`, to keep the stage working at the
   * cost of memory. In an ordered `flatMap`, giving a window also makes the stage read ahead.
   *
   * @defaultValue twice `concurrency`, or `Infinity` in {@link mapAll}
   */
  window?: number | undefined;
  /**
   * Whether results leave in the order of the inputs. With `false` they leave as they finish, so a slow item
   * does not hold up the others. `forEach` ignores this option, and `expand` is always unordered.
   *
   * @defaultValue `true`
   */
  ordered?: boolean | undefined;
  /**
   * Returns an item's key. Items with the same key run one after another, in order, while items with
   * different keys may run at the same time. Keys are compared as a `Map` compares them. A promise is not
   * awaited, so with an `async` function each item fails with a `TypeError`.
   *
   * An item that waits for its key does not count towards `concurrency`, but it does count towards `window`.
   * If one slow key fills the window, raise `window`, or run a separate pipeline for each key.
   */
  key?: ((item: T) => unknown) | undefined;
  /**
   * Gives each key its own limits, instead of running its items one at a time. It needs `key`. Pass a
   * {@link KeyedLimiter} to share the limits with other code, or pass the options for a new one.
   *
   * Every attempt waits for the limiter. An item releases its permit while it waits to be retried, so a later
   * item with the same key may run first. Use `key` alone if the calls for a key must stay in order.
   *
   * A shared limiter's `maxWaiting` neither counts nor refuses the stage's items. Putting `maxWaiting` in the
   * options for a new limiter is a `TypeError`.
   */
  perKey?: KeyedLimiter<unknown> | KeyedLimiterOptions | undefined;
  /**
   * Tries a failed call again, as {@link retry} does. For example, `{ attempts: 3 }` makes up to three
   * attempts.
   *
   * Give `rateLimiter`, `acquire` and `timeout` to the stage, and `signal` to the pipeline. Putting any of
   * them in this object is a `TypeError`.
   *
   * @defaultValue no retries
   */
  retry?: RetryPolicy<R> | undefined;
  /**
   * Limits how often calls start. Every attempt, including a retry, waits for this rate and counts against
   * it.
   *
   * To choose a rate for each item, pass a function. It is called once for each item, and may return
   * `undefined` for no limit.
   */
  rateLimiter?: Rate | ((item: T) => Rate | undefined) | undefined;
  /**
   * Waits for a limit of your own, such as one that lives in Redis or that several pipelines share. It is
   * called before each attempt, ahead of any `rateLimiter`. If it gives a `Disposable` or an
   * `AsyncDisposable`, that is disposed once the attempt's function has really returned.
   *
   * An item that waits here counts towards `concurrency`. The wait is a part of the stage's `timeout`, but
   * not of `attemptTimeout`. Pass `context.signal` on, so that the wait ends when the run stops. A throw
   * fails that attempt, and a breaker does not count the failure.
   *
   * If the pipeline is paused by the time that the item could start, the stage disposes what `acquire` gave,
   * and calls `acquire` again after the resume.
   *
   * Giving this option to `flatMap` is a `TypeError`.
   *
   * @example
   * ```ts
   * import { pipeline, Semaphore } from 'millrace';
   *
   * const shared = new Semaphore(1);
   * const doubled = pipeline([1, 2, 3]).map((n) => n * 2, {
   *   concurrency: 3,
   *   acquire: (_, { signal }) => shared.acquire({ signal }),
   * });
   * console.log(await doubled.toArray()); // → [ 2, 4, 6 ]
   * ```
   */
  acquire?: ((item: T, context: StageContext) => unknown) | undefined;
  /**
   * The most milliseconds for one item. When the time is up, the call's signal aborts. The stage waits for
   * the call to return, and the item then fails with {@link TimeoutError}.
   *
   * The time starts when the stage starts the item, after any wait for its key. It covers all the attempts,
   * and the waits for `acquire`, for a rate limiter, for a backoff and for a pause to end. To limit only the
   * time in your function, use `retry: { attempts: 1, attemptTimeout }` instead.
   *
   * A call that times out may be stuck reading something that an earlier stage opened, such as a response's
   * body. So the timeout also aborts the signals of the earlier calls for this item, unless those calls serve
   * other items too. `attemptTimeout` aborts them only if the attempt has not returned by the next turn of
   * the event loop, since the next attempt may need what they opened.
   *
   * @defaultValue `Infinity`
   */
  timeout?: number | undefined;
  /**
   * Handles an item whose call failed, after any retries, or whose `key` function threw. The item is then
   * skipped, and the run goes on. The handler may be async. If it throws, the run fails.
   *
   * The handler receives every error, including that of a database that is down or an actor that has stopped.
   * Rethrow any error that is not the item's own fault. Otherwise every remaining item is skipped, and the
   * checkpoints of {@link track} move past those items.
   *
   * @defaultValue none, so the first failure stops the run
   *
   * @example
   * ```ts
   * import { pipeline } from 'millrace';
   *
   * const numbers = pipeline(['1', 'x', '3']).map((text) => BigInt(text), {
   *   onError(error, text) {
   *     if (!(error instanceof SyntaxError)) throw error;
   *     console.log('skipped', text); // → skipped x
   *   },
   * });
   * console.log(await numbers.toArray()); // → [ 1n, 3n ]
   * ```
   */
  onError?: ((error: unknown, item: T) => unknown) | undefined;
}

/** What `outputOf` returns for an input that has no output. */
export const NO_OUTPUT = Symbol('no output');

export function isNoOutput(output: unknown): boolean {
  // V8 makes a call to compare values of unknown types, so we test the type first.
  return typeof output === 'symbol' && output === NO_OUTPUT;
}

/** The options that a `PolicyCall` applies. */
export interface CallPolicy {
  readonly retry: RetryPlan<unknown> | undefined;
  readonly costOf: (item: unknown) => Cost | undefined;
  /** If this is set, so is `retry`, because the loop of attempts is what calls it. */
  readonly acquire: StageOptions<unknown>['acquire'];
  readonly timeout: number;
  /** Whether there is a `retry`, and none of these options has anything to do until an attempt has failed. */
  readonly actsOnlyOnFailure: boolean;
}

/** A stage's function and its `StageOptions`, checked and with their defaults. */
export interface CallPlan {
  readonly call: StageFunction<unknown, unknown>;
  /** Turns a call's result into the output, or into `NO_OUTPUT`. Without this, the result itself is the output. */
  readonly outputOf: ((result: unknown, item: unknown) => unknown) | undefined;
  readonly concurrency: number;
  readonly window: number;
  /** Whether an ordered `flatMap` reads later iterables while it passes on the items of the first. */
  readonly readsAhead: boolean;
  readonly ordered: boolean;
  readonly key: ((item: unknown) => unknown) | undefined;
  readonly perKey: KeyedState | undefined;
  readonly onError: ((error: unknown, item: unknown) => unknown) | undefined;
  readonly policy: CallPolicy | undefined;
}

function readPerKey({ key, perKey }: StageOptions<unknown>): KeyedState | undefined {
  if (perKey === undefined) return undefined;
  if (key === undefined) throw new TypeError('perKey needs key, a function that gives the key of one item');
  return keyedStateOf(perKey, 'perKey');
}

const RETRY_OPTIONS =
  'attempts backoff retryAfter stopRetrying retryOnError retryOnResult attemptTimeout onRetry onDrop breaker';

function readPolicy(options: StageOptions<unknown>): CallPolicy | undefined {
  const { retry, rateLimiter, acquire, timeout, perKey } = options;
  if ([retry, rateLimiter, acquire, timeout, perKey].every((option) => option === undefined))
    return undefined;
  if (retry !== undefined && (typeof retry !== 'object' || retry === null)) {
    throw wrongType('retry', 'an object such as { attempts: 3 }', retry);
  }
  for (const name of ['rateLimiter', 'acquire', 'timeout', 'signal']) {
    // `retry` itself takes these, so they are easy to misplace, and a limit that is ignored does harm.
    if (retry !== undefined && (retry as Record<string, unknown>)[name] !== undefined) {
      throw new TypeError(
        `retry.${name} has no effect here: give ${name} to the ${name === 'signal' ? 'pipeline' : 'stage'}`,
      );
    }
  }
  warnOfMistakes("a stage's retry", retry, RETRY_OPTIONS);
  checkCallback('acquire', acquire);
  const policy = retry ?? (acquire && { attempts: 1 });
  const plan = policy && readRetryPolicy(policy, 'retry.');
  const costOf = costFunctionOf(rateLimiter);
  const ms = checkDuration('timeout', orDefault(timeout, Infinity));
  const actsOnlyOnFailure =
    plan !== undefined && acquire === undefined && ms === Infinity && !watchesEveryAttempt(plan);
  return { retry: plan, costOf, acquire, timeout: ms, actsOnlyOnFailure };
}

function watchesEveryAttempt({
  attemptTimeout,
  circuit,
  retryOnResult,
  onDrop,
}: RetryPlan<unknown>): boolean {
  return attemptTimeout !== Infinity || (circuit ?? retryOnResult ?? onDrop) !== undefined;
}

/** Everywhere else in millrace a call takes its own signal, so it is easy to give one to a stage by mistake. */
export function refuseSignal(options: unknown): void {
  if ((options as SignalOptions | undefined)?.signal !== undefined) {
    throw new TypeError('signal has no effect here: give it to pipeline(source, { signal })');
  }
}

/** `inOrder` is false for a stage that never orders its outputs. */
export function planCalls(
  fn: unknown,
  options: unknown,
  outputOf: CallPlan['outputOf'],
  inOrder = true,
): CallPlan {
  refuseBareNumber(options, 'concurrency');
  const given = (options ?? {}) as StageOptions<unknown>;
  const call = checkFunction('fn', fn) as CallPlan['call'];
  const concurrency = checkCount('concurrency', orDefault(given.concurrency, 1), 1);
  const key = checkCallback('key', given.key);
  const policy = readPolicy(given);
  return {
    call,
    outputOf,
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
