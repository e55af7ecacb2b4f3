import {
  checkCount,
  checkDuration,
  checkPeriod,
  labelOf,
  nameIn,
  orDefault,
  wrongType,
} from '../../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../../core/mistakes.js';
import {
  checkMayStart,
  type MaxWaitingOptions,
  type NameOptions,
  type RunOptions,
  type WaitOptions,
} from '../../core/options.js';
import type { Task } from '../../core/run/context.js';
import { done, rejected } from '../../core/schedule/time-slice.js';
import { notOurs, tag } from '../../core/tag.js';
import type { Resource } from '../../core/wait/resource.js';
import { checkWeight, type WeightOptions } from '../../core/weight.js';
import { type Cost, type CostPart, sumOfParts } from './cost.js';
import { LimiterState } from './limiter-state.js';
import { type RateOptions, readRateOptions } from './rate-options.js';
import { RatePolicy } from './rate-policy.js';
import { scheduler } from './scheduler.js';

/** The options of a {@link RateLimiter}. */
export interface RateLimiterOptions extends RateOptions, NameOptions, MaxWaitingOptions {
  /**
   * The most calls of `run`, `acquire` and `acquireAll` that may wait for this limiter. Once this many are
   * waiting, another such call that would have to wait is rejected at once with an {@link OverflowError}, and
   * is counted in `stats().refused`. With 0, no such call ever waits.
   *
   * Work that waits for this limiter through a `rateLimiter` option is neither counted nor refused.
   *
   * @defaultValue `Infinity`
   */
  maxWaiting?: number | undefined;
}

/**
 * What a call has to spend from one or more rate limiters before it may start.
 *
 * - A {@link RateLimiter} alone costs 1 from that limiter.
 * - `{ limiter, weight }` costs `weight`, which is a whole number of at least 1.
 * - An array costs everything in it, so `[]` costs nothing. If a limiter appears twice, its weights add up.
 *
 * The whole cost is spent at one moment, or not at all. {@link RateLimiter.acquireAll} takes a `Rate`, and so
 * does the `rateLimiter` option of {@link retry}, {@link TaskQueue}, {@link Batcher} and pipeline stages.
 *
 * @example
 * ```ts
 * import { type Rate, RateLimiter, retry } from 'millrace';
 *
 * const requests = new RateLimiter({ limit: 50, interval: 60_000 });
 * const tokens = new RateLimiter({ limit: 1000, interval: 60_000 });
 * const cost: Rate = [requests, { limiter: tokens, weight: 300 }];
 *
 * await retry(async () => 'answer', { rateLimiter: cost });
 * console.log(requests.stats().available, tokens.stats().available); // → 49 700
 * ```
 */
export type Rate = RateLimiter | { limiter: RateLimiter; weight: number } | readonly Rate[];

/** A snapshot of a {@link RateLimiter}, as returned by {@link RateLimiter.stats}. */
export interface RateLimiterStats {
  /** The current value of the `limit` option. */
  limit: number;
  /** How much could be spent now. A pause from `pauseFor` does not lower this number. */
  available: number;
  /** The milliseconds that remain of a pause from `pauseFor`, or 0 if the limiter is not paused. */
  pausedFor: number;
  /**
   * The number of waiting callers that need this limiter, including those that are held up by another limiter
   * in their {@link Rate}.
   */
  waiting: number;
  /** The number of calls that were rejected because of this limiter's `maxWaiting`. */
  refused: number;
}

/** `acquireAll` belongs to no single limiter, so it has a resource and a policy of its own. */
const ANY_LIMITER: Resource = { label: 'RateLimiter' };
const acquireAllPolicy = /* @__PURE__ */ new RatePolicy(ANY_LIMITER, (cost: Cost) => cost);

/** Lets the functions below the class read its private state. */
let stateOf: (limiter: RateLimiter) => LimiterState;

/**
 * Limits how often work may start.
 *
 * By default the limiter uses a sliding window: no period of `interval` milliseconds ever contains more than
 * `limit` starts. The `burst` option makes it a token bucket instead. Callers wait in order, except that a
 * caller that needs several limiters may be overtaken, as {@link RateLimiter.acquireAll} explains.
 *
 * To obey several limits, pass them together as a {@link Rate}. Do not nest `run` calls: the outer limiter
 * would be spent while the call still waits for the inner one, so the real starts could exceed the outer
 * limit.
 *
 * @example
 * ```ts
 * import { RateLimiter } from 'millrace';
 *
 * const api = new RateLimiter({ limit: 2, interval: 60_000 });
 * console.log(await api.run(async () => 'first')); // → first
 * console.log(await api.run(async () => 'second')); // → second
 *
 * // A third call would have to wait for a minute.
 * await api.run(async () => 'third', { timeout: 10 }).catch((error) => console.log(error.name));
 * // → TimeoutError
 * ```
 */
export class RateLimiter implements Disposable {
  readonly #state: LimiterState;
  readonly #policy: RatePolicy<unknown>;

  /** Creates a limiter that has spent nothing yet. */
  constructor(options: RateLimiterOptions) {
    warnOfMistakes('new RateLimiter', options, 'maxWaiting limit interval burst countFrom name');
    this.#state = new LimiterState(
      labelOf(nameIn(options), 'RateLimiter'),
      readRateOptions(options),
      options,
    );
    this.#policy = new RatePolicy(this.#state, (weight) => this.#costOf(weight));
  }

  static {
    tag(this, 'RateLimiter');
    stateOf = (limiter: RateLimiter): LimiterState => limiter.#state;
  }

  /**
   * Waits until every limiter in `rate` has room, and then spends from all of them at the same moment.
   *
   * While the call waits for one limiter, other callers may still use the rest. They cannot starve the call,
   * and the order in which you list the limiters cannot cause a deadlock.
   *
   * The cost counts from the moment at which it is granted, even with `countFrom: 'finish'`. To count from
   * the end of a task, pass the rate as a `rateLimiter` option, for example to {@link retry}.
   *
   * While the call waits, it counts towards the `maxWaiting` of every limiter in `rate`.
   *
   * Cancel safety: if the call rejects, it has spent nothing from any limiter.
   *
   * @throws `RangeError` if a weight is more than its limiter could ever grant at once.
   * @throws {@link StoppedError} if one of the limiters is disposed before the rate is granted.
   * @throws {@link OverflowError} if the call would have to wait, and one of the limiters already has
   * `maxWaiting` callers waiting.
   *
   * @example
   * ```ts
   * import { RateLimiter } from 'millrace';
   *
   * const requests = new RateLimiter({ limit: 50, interval: 60_000 });
   * const tokens = new RateLimiter({ limit: 1000, interval: 60_000 });
   * await RateLimiter.acquireAll([requests, { limiter: tokens, weight: 900 }]);
   * console.log(requests.stats().available, tokens.stats().available); // → 49 100
   * ```
   */
  static acquireAll(rate: Rate, options?: WaitOptions): Promise<void> {
    warnIfDiagnosing('RateLimiter.acquireAll', options, 'signal timeout');
    try {
      const cost = sumOfParts(partsOf('rate', rate));
      if ((options as WeightOptions | undefined)?.weight !== undefined)
        throw new TypeError('weight is not an option of acquireAll: give { limiter, weight } as the rate');
      if (cost !== undefined) return acquireAllPolicy.runner.acquire('acquireAll', options, cost);
      checkMayStart(options);
      return done(ANY_LIMITER, 'acquireAll');
    } catch (error) {
      return rejected(ANY_LIMITER, 'acquireAll', error);
    }
  }

  /**
   * Waits until the rate allows one more start, or `weight` more, and spends that amount.
   *
   * There is nothing to release afterwards. The amount counts from the moment at which it is granted, even
   * with `countFrom: 'finish'`.
   *
   * Cancel safety: if the call rejects, it has spent nothing.
   *
   * @throws `RangeError` if `weight` is more than `burst`, or than `limit` if there is no `burst`.
   * @throws {@link StoppedError} if the limiter is disposed before the amount is granted.
   * @throws {@link OverflowError} if the call would have to wait, and `maxWaiting` callers are waiting already.
   *
   * @example
   * ```ts
   * import { RateLimiter } from 'millrace';
   *
   * const bytes = new RateLimiter({ limit: 1000, interval: 60_000 });
   * await bytes.acquire({ weight: 400 });
   * console.log(bytes.stats().available); // → 600
   * ```
   */
  acquire(options?: WeightOptions): Promise<void> {
    warnIfDiagnosing('RateLimiter.acquire', options, 'weight signal timeout');
    return this.#policy.runner.acquire('acquire', options, options?.weight);
  }

  /**
   * Spends 1, or `weight`, if that is possible without waiting.
   *
   * @returns Whether the amount was spent. The result is `false` if there is no room, another caller is
   * waiting for this limiter, or the limiter is paused or disposed.
   * @throws `RangeError` if `weight` is more than `burst`, or than `limit` if there is no `burst`.
   *
   * @example
   * ```ts
   * import { RateLimiter } from 'millrace';
   *
   * const logins = new RateLimiter({ limit: 1, interval: 60_000 });
   * console.log(logins.tryAcquire(), logins.tryAcquire()); // → true false
   * ```
   */
  tryAcquire(weight?: number): boolean {
    const cost = this.#costOf(weight);
    if (this.#state.isDisposed || !scheduler.tryHold(cost)) return false;
    scheduler.spend(cost);
    return true;
  }

  /**
   * Runs `task` once the rate allows it, and returns the task's result.
   *
   * The call spends 1, or `weight`, whether the task succeeds or fails. If there is no need to wait, `task`
   * may be called synchronously, before this method returns.
   *
   * `timeout` covers the wait and the task together, while `waitTimeout` covers only the wait and `runTimeout`
   * only the task. With `timeout: 0`, a call that would have to wait is rejected. A task that can start at once
   * does start, but it times out unless it finishes before the next timer fires.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A task that has not started never runs,
   * and spends nothing. A running task has its signal aborted, and still counts against the limit.
   *
   * @throws `RangeError` if `weight` is more than `burst`, or than `limit` if there is no `burst`.
   * @throws {@link StoppedError} if the limiter is disposed before the task is admitted.
   * @throws {@link OverflowError} if the call would have to wait, and `maxWaiting` callers are waiting already.
   */
  run<T>(task: Task<T>, options?: WeightOptions & RunOptions): Promise<T> {
    warnIfDiagnosing('RateLimiter.run', options, 'weight signal timeout waitTimeout runTimeout');
    return this.#policy.runner.run('run', task, options, options?.weight);
  }

  /**
   * Gives back part of what was spent, for example when you reserved more than a request really used.
   *
   * The amount is available again at once. If it is more than currently counts against the limit, the excess
   * is ignored.
   *
   * A sliding window has to know which call a refund belongs to, in order to know when the rest of that call
   * expires. It assumes the oldest call that has had no refund and spent at least `weight`. If there is no
   * such call, it takes the refund from several calls, oldest first. To keep the window exact:
   *
   * - Refund once for every call, even if that means `refund(0)`. Otherwise later refunds are matched to
   *   older calls and expire with them, and the limiter allows less than it could.
   * - Refund while the call still counts against the limit. With `countFrom: 'finish'`, that is always true
   *   inside the task.
   * - Refund in the order of the calls, if you can. When two refunds change places, the window may count too
   *   much or too little, by the difference between them, for as long as the time between their calls.
   *
   * A token bucket does not track separate calls, so these rules do not apply with `burst`.
   *
   * @param weight - The amount to give back: a whole number, 0 or more. `Infinity` gives back everything.
   *
   * @example
   * ```ts
   * import { RateLimiter } from 'millrace';
   *
   * const tokens = new RateLimiter({ limit: 1000, interval: 60_000 });
   * const estimate = 900;
   * await tokens.acquire({ weight: estimate });
   * const used = 500; // As reported in the response.
   * tokens.refund(estimate - used);
   * console.log(tokens.stats().available); // → 500
   * ```
   */
  refund(weight: number): void {
    scheduler.refund(this.#state, checkCount('weight', weight, 0));
  }

  /**
   * Changes `limit`, `interval` or both, also for the callers that are already waiting.
   *
   * Starts that count against the old rate go on counting against the new one. In a sliding window, a waiting
   * caller whose `weight` is more than the new limit is rejected with a `RangeError`.
   *
   * @throws `TypeError` if you pass `burst`, `countFrom` or `maxWaiting`, which cannot be changed.
   *
   * @example
   * ```ts
   * import { RateLimiter } from 'millrace';
   *
   * const api = new RateLimiter({ limit: 10, interval: 60_000 });
   * await api.acquire({ weight: 10 });
   * api.update({ limit: 25 });
   * console.log(api.stats().available); // → 15
   * ```
   */
  update(changes: { limit?: number | undefined; interval?: number | undefined }): void {
    if (typeof changes !== 'object' || changes === null) throw wrongType('changes', 'an object', changes);
    const state = this.#state;
    for (const name of ['burst', 'countFrom', 'maxWaiting'] as const) {
      if ((changes as RateLimiterOptions)[name] !== undefined) {
        throw new TypeError(`${name} of ${state.label} cannot be updated: only limit and interval can`);
      }
    }
    warnOfMistakes('RateLimiter.update', changes, 'limit interval');
    scheduler.update(
      state,
      checkCount('limit', orDefault(changes.limit, state.limit), 1),
      checkPeriod('interval', orDefault(changes.interval, state.interval)),
    );
  }

  /**
   * Lets no call start for the next `ms` milliseconds, for example to obey a Retry-After header.
   *
   * The pause also holds back callers that are already waiting. Running tasks are not affected. A later call
   * can lengthen a pause, but never shortens it.
   *
   * @example
   * ```ts
   * import { RateLimiter } from 'millrace';
   *
   * const api = new RateLimiter({ limit: 10, interval: 1000 });
   * api.pauseFor(30_000);
   * console.log(api.tryAcquire()); // → false
   * ```
   */
  pauseFor(ms: number): void {
    scheduler.pauseFor(this.#state, checkDuration('ms', ms));
  }

  /** Returns a snapshot of the remaining allowance and the waiting callers. */
  stats(): RateLimiterStats {
    const { limit, capacity, used, pausedFor, requestParts, waitLimit } = this.#state;
    return {
      limit,
      available: Math.max(0, capacity - used),
      pausedFor,
      waiting: requestParts.size,
      refused: waitLimit.refused,
    };
  }

  /**
   * Rejects the waiting callers, and all later calls, with {@link StoppedError}.
   *
   * Running tasks are neither aborted nor awaited.
   */
  [Symbol.dispose](): void {
    scheduler.dispose(this.#state);
  }

  #costOf(weight: unknown): Cost {
    return [{ limiter: this.#state, weight: this.#state.checkWeight(checkWeight(weight)) }];
  }
}

/** Checks a `Rate`, and flattens it. `name` is what error messages call the argument. */
function partsOf(name: string, rate: Rate): CostPart[] {
  if (rate instanceof RateLimiter) return [{ limiter: stateOf(rate), weight: 1 }];
  if (Array.isArray(rate))
    return Array.from(rate as Rate[], (part, at) => partsOf(`${name}[${at}]`, part)).flat();
  if (typeof rate !== 'object' || rate === null || !('limiter' in rate)) {
    throw notOurs(name, 'a RateLimiter, { limiter, weight } or an array of those', rate, 'RateLimiter');
  }
  const { limiter, weight } = rate;
  if (!(limiter instanceof RateLimiter))
    throw notOurs(`${name}.limiter`, 'a RateLimiter', limiter, 'RateLimiter');
  // A weight is usually computed, and may be `undefined` by mistake. A default of 1 would then let far too much through.
  if (weight === undefined) throw wrongType(`${name}.weight`, 'an integer of at least 1', weight);
  return [{ limiter: stateOf(limiter), weight: checkWeight(weight, `${name}.weight`) }];
}

/** Checks a `rateLimiter` option, and returns its cost. There is no cost if the option names no limiter. */
export function costOf(rate: Rate | undefined, name = 'rateLimiter'): Cost | undefined {
  const cost = rate === undefined ? undefined : sumOfParts(partsOf(name, rate));
  for (const part of cost ?? []) part.limiter.checkWeight(part.weight);
  return cost;
}

/** `costOf` for an option that may also be a function. Returns a function that gives the cost of one input. */
export function costFunctionOf<I>(
  rate: Rate | ((input: I) => Rate | undefined) | undefined,
): (input: I) => Cost | undefined {
  if (typeof rate === 'function') return (input) => costOf(rate(input), 'the result of rateLimiter');
  const cost = costOf(rate);
  return () => cost;
}
