import {
  checkCount,
  checkDuration,
  checkFunction,
  checkNumber,
  checkPeriod,
  labelOf,
  nameIn,
  orDefault,
  wrongType,
} from '../core/arguments.js';
import { done, rejected } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { Job } from '../core/job.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { Starter } from '../core/starter.js';
import { notOurs, tag } from '../core/tag.js';
import { Waiter } from '../core/waiter.js';
import { checkWeight, type WeightOptions } from '../core/weight.js';
import { Budget, type RateOptions, readRateOptions } from './budget.js';
import { checkDemand, type Demand, demandFor, firstOf, type Part } from './demand.js';
import { finished, giveBack, spend, started } from './hold.js';
import { changed, tryHold } from './lanes.js';
import { RateWait } from './rate-wait.js';

/** Options of a `RateLimiter`. */
export interface RateLimiterOptions extends RateOptions, NameOptions {}

/**
 * What one start costs: 1 of a limiter, a whole weight of at least 1, or several of those. `[]` costs nothing.
 * It is spent whole, or not at all.
 */
export type Rate = RateLimiter | { limiter: RateLimiter; weight: number } | readonly Rate[];

/** A snapshot of a rate limiter. */
export interface RateLimiterStats {
  /** The most starts in any window, or a bucket's refill in each interval. */
  limit: number;
  /** What could be spent now, leaving aside a `pauseFor`. */
  available: number;
  /** Milliseconds left of a `pauseFor`. */
  pausedFor: number;
  /** Blocked callers, those that wait for another limiter of their `Rate` included. */
  waiting: number;
}

const ALL: Owner = { label: 'RateLimiter' };
let budgetOf: (limiter: RateLimiter) => Budget;

/** Limits how often work starts. Without `burst`, no sliding window of `interval` holds more than `limit` starts. */
export class RateLimiter implements Disposable {
  readonly #budget: Budget;
  readonly #starter = new Starter();

  constructor(options: RateLimiterOptions) {
    this.#budget = new Budget(labelOf(nameIn(options), 'RateLimiter'), readRateOptions(options));
  }

  static {
    tag(this, 'RateLimiter');
    budgetOf = (limiter: RateLimiter): Budget => limiter.#budget;
  }

  /**
   * Waits until every limiter in `rate` has room, and spends them all at that moment.
   * While it waits for one, the others stay open to their other users.
   *
   * Cancel safety: if it rejects, nothing was spent.
   */
  static acquireAll(rate: Rate, options?: WaitOptions): Promise<void> {
    try {
      const demand = demandFor(partsOf('rate', rate));
      if ((options as WeightOptions | undefined)?.weight !== undefined)
        throw new TypeError('weight is not an option of acquireAll: give { limiter, weight } as the rate');
      if (demand !== undefined) return acquire('acquireAll', demand, options);
      checkMayStart(options);
      return done(ALL, 'acquireAll');
    } catch (error) {
      return rejected(ALL, 'acquireAll', error);
    }
  }

  /**
   * Waits until `weight` more starts fit in the window, and spends them.
   *
   * Cancel safety: if it rejects, nothing was spent.
   */
  acquire(options?: WeightOptions): Promise<void> {
    try {
      return acquire('acquire', this.#demand(options?.weight), options);
    } catch (error) {
      return rejected(this.#budget, 'acquire', error);
    }
  }

  /** Spends `weight` only if it fits now, nobody waits, and the limiter is not disposed. */
  tryAcquire(weight?: number): boolean {
    const demand = this.#demand(weight);
    if (this.#budget.disposed || !tryHold(demand)) return false;
    spend(demand);
    return true;
  }

  /**
   * Runs `task` when it fits in the window.
   *
   * Cancel safety: the caller is rejected at once. A task that has not started never does, and spends nothing.
   * A running one has its signal aborted.
   */
  run<T>(task: Task<T>, options?: WeightOptions): Promise<T> {
    const budget = this.#budget;
    let demand: Demand;
    try {
      checkFunction('task', task);
      demand = this.#demand(options?.weight);
      checkMayStart(options);
      checkDemand(demand, 'run');
    } catch (error) {
      return rejected(budget, 'run', error);
    }
    const job = new Job(budget, options?.signal);
    const start = (waiter: Waiter): void => {
      if (!waiter.pending) return giveBack(demand);
      job.run(task, waiter, () => finished(demand));
      started(demand);
    };
    const startSoon = (waiter: Waiter): void => this.#starter.soon(budget, 'run', () => start(waiter));
    if (!tryHold(demand)) return new RateWait(demand, 'run', job, startSoon).wait(options);
    const waiter = new Waiter(budget, 'run', undefined, job);
    const result = waiter.wait<T>(options);
    (this.#starter.mayStartNow ? start : startSoon)(waiter);
    return result;
  }

  /**
   * Gives back `weight` of what is spent now, or all of that if it is less: for an estimate that was too high.
   * It goes to the oldest spend that has had no refund and is large enough, so call it once for each spend, even with 0.
   */
  refund(weight: number): void {
    this.#budget.refund(checkNumber('weight', weight, 'an integer of at least 0', isWhole));
    changed(this.#budget);
  }

  /**
   * Changes the rate, also for those who wait. The starts that count now go on counting.
   * A waiter heavier than the new limit gets a `RangeError`.
   */
  update(changes: { limit?: number | undefined; interval?: number | undefined }): void {
    if (typeof changes !== 'object' || changes === null) throw wrongType('changes', 'an object', changes);
    const budget = this.#budget;
    for (const name of ['burst', 'countFrom'] as const) {
      if ((changes as RateOptions)[name] !== undefined) {
        throw new TypeError(`${name} of ${budget.label} cannot be updated: only limit and interval can`);
      }
    }
    budget.update(
      checkCount('limit', orDefault(changes.limit, budget.limit), 1),
      checkPeriod('interval', orDefault(changes.interval, budget.interval)),
    );
    changed(budget);
  }

  /** Admits nobody for `ms`, as a server's Retry-After asks. It never shortens an earlier pause. */
  pauseFor(ms: number): void {
    this.#budget.pauseFor(checkDuration('ms', ms));
    changed(this.#budget);
  }

  /** A snapshot of the window and the blocked callers. */
  stats(): RateLimiterStats {
    const { limit, capacity, used, pausedFor, stakes } = this.#budget;
    return { limit, available: Math.max(0, capacity - used), pausedFor, waiting: stakes.size };
  }

  /** Rejects waiters and later calls with `StoppedError`. Running tasks finish. */
  [Symbol.dispose](): void {
    this.#budget.disposed = true;
    changed(this.#budget);
  }

  #demand(weight: unknown): Demand {
    return [{ budget: this.#budget, weight: this.#budget.checkWeight(checkWeight(weight)) }];
  }
}

/** Throws for what must be refused. */
function acquire(verb: string, demand: Demand, options: WaitOptions | undefined): Promise<void> {
  checkMayStart(options);
  checkDemand(demand, verb);
  if (tryHold(demand)) {
    spend(demand);
    return done(firstOf(demand), verb);
  }
  return new RateWait(demand, verb, undefined, (waiter) => {
    spend(demand);
    waiter.grant();
  }).wait(options);
}

function isWhole(value: number): boolean {
  return value >= 0 && Math.floor(value) === value;
}

function partsOf(name: string, rate: Rate): Part[] {
  if (rate instanceof RateLimiter) return [{ budget: budgetOf(rate), weight: 1 }];
  if (Array.isArray(rate))
    return Array.from(rate as Rate[], (part, at) => partsOf(`${name}[${at}]`, part)).flat();
  if (typeof rate !== 'object' || rate === null || !('limiter' in rate)) {
    throw notOurs(name, 'a RateLimiter, { limiter, weight } or an array of those', rate, 'RateLimiter');
  }
  const { limiter, weight } = rate;
  if (!(limiter instanceof RateLimiter))
    throw notOurs(`${name}.limiter`, 'a RateLimiter', limiter, 'RateLimiter');
  // Not 1 by default: a weight that came out as `undefined` would let far too much through.
  if (weight === undefined) throw wrongType(`${name}.weight`, 'an integer of at least 1', weight);
  return [{ budget: budgetOf(limiter), weight: checkWeight(weight, `${name}.weight`) }];
}

/** Checks a `rateLimiter` option, and gives what it asks for. */
export function demandOf(rate: Rate | undefined, name = 'rateLimiter'): Demand | undefined {
  const demand = rate === undefined ? undefined : demandFor(partsOf(name, rate));
  for (const { budget, weight } of demand ?? []) budget.checkWeight(weight);
  return demand;
}

/** `demandOf` for an option that may also be a function, which is then asked for each input. */
export function demandsOf<I>(
  rate: Rate | ((input: I) => Rate | undefined) | undefined,
): (input: I) => Demand | undefined {
  if (typeof rate === 'function') return (input) => demandOf(rate(input), 'the result of rateLimiter');
  const demand = demandOf(rate);
  return () => demand;
}
