// A few real rate limiters, each paired with a `RateModel`, and the `Rate` options that can be made from them. A test
// logs each start here, and `check` compares every limiter with its model.
import { deepStrictEqual as same } from 'node:assert';
import * as fc from 'fast-check';
import { type Rate, RateLimiter, StoppedError } from 'millrace';
import { command, type CommandOf, picks } from './model-runner.js';
import { RateModel, type RateSpec } from './rate-model.js';
import type { InvariantRunner } from './invariant-runner.js';

/** Powers of two keep a bucket's fractions exact, so the model can say in which millisecond a start is due. */
const exactIntervals = fc.constantFrom(1, 2, 4, 8);
const limits = fc.integer({ min: 1, max: 5 });

export const specsOver = (interval: fc.Arbitrary<number>): fc.Arbitrary<RateSpec> =>
  fc.record({
    limit: limits,
    interval,
    burst: fc.constantFrom(undefined, undefined, undefined, 1, 2, 4),
    countFrom: fc.constantFrom('start', 'start', 'finish'),
  });
export const specs = specsOver(exactIntervals);
export const weights = fc.constantFrom(1, 1, 1, 2, 3, 5);

/** The limiters that one call uses, with their weights. They come in any order, and a limiter may come twice. */
export const ratePlans = fc.array(fc.record({ which: picks, weight: weights }), {
  minLength: 1,
  maxLength: 3,
});
export type RatePlan = { which: number; weight: number }[];

/** The commands that act on a limiter directly. */
export const limiterCommands = [
  command(5, 'tryAcquire', { which: picks, weight: weights }),
  command(4, 'refund', { which: picks, weight: weights }),
  command(3, 'update', {
    which: picks,
    limit: fc.option(limits, { nil: undefined, freq: 2 }),
    interval: fc.option(exactIntervals, { nil: undefined, freq: 2 }),
  }),
  command(3, 'pauseFor', { which: picks, ms: fc.constantFrom(0, 1, 3, 9) }),
  command(1, 'dispose', { which: picks }),
];

export interface Limiter {
  readonly real: RateLimiter;
  readonly model: RateModel;
  /** The least capacity that the limiter has had since the last flush. */
  leastCapacity: number;
  disposed: boolean;
}

/** What one start costs. */
export type Cost = Map<Limiter, number>;

export const fits = (cost: Cost) => [...cost].every(([{ model }, weight]) => model.fits(weight));

export const isImpossible = (cost: Cost) =>
  [...cost].some(([{ model, disposed }, weight]) => disposed || weight > model.capacity);

export const explainsRefusal = (cost: Cost, error: unknown) =>
  [...cost].some(([{ leastCapacity, disposed }, weight]) =>
    error instanceof RangeError ? weight > leastCapacity : error instanceof StoppedError && disposed,
  );

/**
 * Whether a waiter has a reason to wait. Either its cost does not fit, or it might take capacity that another blocked
 * waiter needs.
 */
export function isHeldUp(cost: Cost, waiting: Cost[]) {
  const isContested = (limiter: Limiter) => {
    const heaviest = Math.max(...waiting.map((other) => other.get(limiter) ?? 0));
    return waiting.some(
      (other) => other.has(limiter) && !fits(other) && !limiter.model.fits(other.get(limiter)! + heaviest),
    );
  };
  return !fits(cost) || [...cost.keys()].some(isContested);
}

export class Limiters {
  readonly all: Limiter[];
  readonly #runner: InvariantRunner;

  constructor(runner: InvariantRunner, given: RateSpec[]) {
    this.#runner = runner;
    this.all = given.map((spec) => {
      const model = new RateModel(spec);
      return { real: new RateLimiter(spec), model, leastCapacity: model.capacity, disposed: false };
    });
  }

  /**
   * Turns a plan into a `Rate` and its cost. The cost includes `base`, and weights are reduced until the sum could be
   * granted.
   */
  rateOf(ratePlan: RatePlan, base?: Cost): { rate: Rate[]; cost: Cost } {
    const cost = new Map(base);
    const rate: Rate[] = [];
    for (const { which, weight: wanted } of ratePlan) {
      const limiter = this.#at(which);
      const before = cost.get(limiter) ?? 0;
      const weight = Math.min(wanted, limiter.model.capacity - before);
      if (weight < 1) continue;
      cost.set(limiter, before + weight);
      rate.push(weight === 1 ? limiter.real : { limiter: limiter.real, weight });
    }
    return { rate, cost };
  }

  start(cost: Cost) {
    for (const [{ model }, weight] of cost) this.#runner.expect(model.start(weight), 'a limit was broken');
  }

  finish(cost: Cost) {
    for (const [{ model }, weight] of cost) model.finish(weight);
  }

  spend(cost: Cost) {
    this.start(cost);
    this.finish(cost);
  }

  apply(next: CommandOf<typeof limiterCommands>) {
    const limiter = this.#at(next.which);
    const { real, model } = limiter;
    if (next.kind === 'tryAcquire') {
      const weight = Math.min(next.weight, model.capacity);
      if (real.tryAcquire(weight)) this.spend(new Map([[limiter, weight]]));
    } else if (next.kind === 'refund') {
      // Between flushes, the model may not have seen every grant yet. So we refund only what is surely spent.
      const surely = model.spec.countFrom === 'start' ? Math.floor(model.spent) : 0;
      const { isFlushed } = this.#runner;
      let weight = isFlushed ? next.weight : Math.min(next.weight, surely);
      if (model.spec.burst === undefined && !model.canPlace(weight, isFlushed)) {
        if (!isFlushed) return;
        // A refund of everything has the same effect whichever spend it is matched to.
        weight = Math.max(weight, model.used + 1);
      }
      model.refund(weight);
      real.refund(weight);
    } else if (next.kind === 'update') {
      model.update(next.limit, next.interval);
      limiter.leastCapacity = Math.min(limiter.leastCapacity, model.capacity);
      real.update({ limit: next.limit, interval: next.interval });
    } else if (next.kind === 'pauseFor') {
      model.pauseFor(next.ms);
      real.pauseFor(next.ms);
    } else {
      limiter.disposed = true;
      real[Symbol.dispose]();
    }
  }

  /** After a flush, each limiter must have spent exactly what the logged starts account for. */
  check() {
    for (const limiter of this.all) {
      const { real, model } = limiter;
      const { available, pausedFor } = real.stats();
      same(available, model.available, `${available} is available, and the starts leave ${model.available}`);
      same(pausedFor, model.pausedFor);
      model.noteFlush();
      limiter.leastCapacity = model.capacity;
    }
  }

  #at(which: number) {
    return this.all[which % this.all.length]!;
  }
}
