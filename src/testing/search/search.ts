// Generates one schedule after another. The first run follows the natural order. Each run then teaches the search how
// long the scenario's tasks and timers are, which the later runs use to place their deviations.
import type { ScenarioRunner, ScenarioRun, ExplorationSettings } from '../run/run.js';
import { NATURAL, type Progress, type Step, type ScheduleStrategy } from '../run/step.js';
import { choicesOf } from './choices.js';
import type { Coverage } from './coverage.js';
import { ArrivalOrder, durationAt } from './latencies.js';
import {
  bursts,
  delays,
  holdOne,
  lockstep,
  type Order,
  type OrderContext,
  pct,
  sweep,
  uniform,
} from './orders.js';
import { Random, spread } from './random.js';

type OrderFactory = (context: OrderContext) => Order;

/** The orders take turns as they are listed. `sweep` and `lockstep` get the most, because they seldom repeat a schedule. */
const ROTATION: OrderFactory[] = [uniform, holdOne, pct, delays, bursts, pct].flatMap((order, at) =>
  at % 3 === 2 ? [order, sweep, lockstep, sweep, lockstep] : [order, sweep, lockstep],
);
/** After this many runs for each step of the longest task, `sweep` has covered its plan twice. */
const ROUNDS_TO_COVER = 4;
/** If the scenario uses time, one run in this many is ordered by arrival times. */
const TIMED_RUN_EVERY = 3;
/** Backoff jitter makes endless different lengths, so we keep only the first ones that we see. */
const MOST_TIMER_LENGTHS = 16;
/** A step may wait for this many steps, plus twice the run's expected length, before we take it to be starving. */
const PATIENCE = 300;
/** The most steps that spending the time slice should add to a run. */
const MOST_SPENT_SLICES = 2000;

/** How often the strategy was asked to pick a step in one run, in all and for each task. */
interface PickCounts {
  picks: number;
  readonly byTask: number[];
  /** False if the counts would mislead later runs, because a loop was polling or a shared tick mixed up the tasks. */
  isTypical: boolean;
}

export class Search {
  readonly #runScenario: ScenarioRunner;
  readonly #settings: ExplorationSettings;
  readonly #variant: number;
  /** How many runs each kind of order has had. */
  readonly #runsByOrder = new Map<OrderFactory, number>();
  readonly #longest: PickCounts = { picks: 1, byTask: [], isTypical: true };
  readonly #timerLengths = new Set<number>();
  #usesTime = false;
  #natural: { run: ScenarioRun; picks: number } | undefined;
  #runs = 0;
  #rotationRuns = 0;
  #timedRuns = 0;

  /** Searches that share a seed try different schedules if they are given different numbers as `variant`. */
  constructor(runScenario: ScenarioRunner, settings: ExplorationSettings, variant = 0) {
    this.#runScenario = runScenario;
    this.#settings = settings;
    this.#variant = variant;
  }

  /** Returns the first run that fails, within `runs` more runs. It makes at least one run, even if time is up. */
  async find(
    runs: number,
    coverage: Coverage,
    isTimeUp = (): boolean => false,
  ): Promise<ScenarioRun | undefined> {
    for (let count = 0; count < runs; count++) {
      const run = await this.next();
      coverage.record(run);
      if (run.failure !== undefined) return run;
      if (isTimeUp()) break;
    }
    return undefined;
  }

  async next(): Promise<ScenarioRun> {
    const number = this.#runs++;
    const counts: PickCounts = { picks: 0, byTask: [], isTypical: true };
    const random = new Random(this.#settings.seed, this.#variant, number);
    const strategy =
      this.#natural === undefined
        ? firstStrategy(random)
        : this.#strategyOf(number, random, this.#natural, counts);
    const run = await this.#runScenario({ strategy: counting(strategy, counts), run: number });
    this.#natural ??= { run, picks: counts.picks };
    this.#learn(run, counts);
    return run;
  }

  #learn({ scheduler: { clock } }: ScenarioRun, { picks, byTask, isTypical }: PickCounts): void {
    this.#usesTime ||= clock.wasRead || clock.timerLengths.size > 0;
    for (const ms of clock.timerLengths)
      if (ms > 0 && this.#timerLengths.size < MOST_TIMER_LENGTHS) this.#timerLengths.add(ms);
    if (!isTypical) return;
    const longest = this.#longest;
    longest.picks = Math.max(longest.picks, picks);
    byTask.forEach((count, task) => {
      longest.byTask[task] = Math.max(longest.byTask[task] ?? 0, count);
    });
  }

  #strategyOf(
    number: number,
    random: Random,
    natural: { run: ScenarioRun; picks: number },
    counts: PickCounts,
  ): ScheduleStrategy {
    const { seed, maxSteps } = this.#settings;
    const { scheduler } = natural.run;
    // What a schedule adds must not take a correct scenario past `maxSteps`, so each kind of addition gets only a
    // quarter of the work that the natural run left over.
    const room = (maxSteps - scheduler.work) / 4;
    const isTimed = this.#usesTime && number % TIMED_RUN_EVERY === 0;
    const orderOf = isTimed ? undefined : ROTATION[this.#rotationRuns++ % ROTATION.length];
    const faultRandom = new Random(seed, this.#variant, number, 1);
    const mayShareTicks = orderOf === undefined ? faultRandom.chance(0.25) : this.#mayShareTicks(orderOf);
    const choices = choicesOf(
      random,
      faultRandom,
      scheduler,
      Math.min(room, MOST_SPENT_SLICES),
      mayShareTicks,
    );
    const expectedPicks = Math.max(natural.picks + choices.steps - scheduler.steps, 1);
    const strategy =
      orderOf === undefined
        ? this.#timedStrategy(random, choices.choose)
        : { pick: this.#orderOf(orderOf, random, expectedPicks), choose: choices.choose };

    // An order may keep a step waiting for as long as any other step can run. If a loop is polling, the step would then
    // wait for ever, which happens in no real run. So once a step starves, or the run has grown too long, the rest of
    // the run is fair.
    const isStarving = starvation(Math.min(2 * choices.steps + PATIENCE, room / 4), room);
    const fair = uniform({ random, slow: false });
    let isFair = false;
    return {
      pick(options, ready, progress) {
        isFair ||= progress.work > scheduler.work + 2 * room || isStarving(options, ready, progress);
        if (!isFair) return strategy.pick(options, ready, progress);
        counts.isTypical = false;
        return fair(options, ready);
      },
      choose: (choice, progress) => strategy.choose(choice, progress),
    };
  }

  /**
   * When replies share a tick, a different task is forced to go next. That upsets an order which follows a plan to
   * cover the schedules. So replies share ticks only under two of the orders that follow no plan, and under `sweep`
   * once it has begun to repeat.
   */
  #mayShareTicks(orderOf: OrderFactory): boolean {
    if (orderOf === delays || orderOf === bursts) return true;
    return orderOf === sweep && (this.#runsByOrder.get(sweep) ?? 0) >= ROUNDS_TO_COVER * this.#longestTask();
  }

  #longestTask(): number {
    return this.#longest.byTask.reduce((most, count) => Math.max(most, count), 0);
  }

  #orderOf(orderOf: OrderFactory, random: Random, expectedPicks: number): Order {
    const nth = this.#runsByOrder.get(orderOf) ?? 0;
    this.#runsByOrder.set(orderOf, nth + 1);
    return orderOf({
      random,
      nth,
      stableRandom: (...parts) => this.#stableRandom(parts),
      picks: random.among([expectedPicks, this.#longest.picks]),
      picksOf: (task) => this.#longest.byTask[task] ?? 0,
      longestTask: this.#longestTask(),
      slow: random.chance(0.4),
    });
  }

  #timedStrategy(random: Random, chooseOthers: ScheduleStrategy['choose']): ScheduleStrategy {
    const known = [...this.#timerLengths];
    let lengths: number[];
    if (known.length === 0 || random.chance(0.2)) {
      // If the scenario only compares readings of the clock, it sets no timer whose length we could aim at. So some
      // runs guess a length.
      lengths = [durationAt(spread(this.#timedRuns++, this.#stableRandom([]).next()))];
    } else {
      lengths = [random.among(known), random.among(known)];
    }
    const order = new ArrivalOrder(random, lengths);
    return {
      pick: (options, ready, progress) => order.pick(options, ready, progress),
      choose: (choice, progress) =>
        choice.kind === 'latency' ? order.choose(choice, progress) : chooseOthers(choice, progress),
    };
  }

  #stableRandom(parts: number[]): Random {
    return new Random(this.#settings.seed, this.#variant, -1, ...parts);
  }
}

/** The natural order, except that `t.chance` keeps its odds. Otherwise a loop that waits for a chance would never end. */
function firstStrategy(random: Random): ScheduleStrategy {
  return {
    ...NATURAL,
    choose: ({ probability }) => Number(probability !== undefined && random.chance(probability)),
  };
}

function counting(strategy: ScheduleStrategy, counts: PickCounts): ScheduleStrategy {
  return {
    pick(options, ready, progress) {
      const index = strategy.pick(options, ready, progress);
      const { task } = options[index] as Step;
      counts.picks++;
      counts.byTask[task] = (counts.byTask[task] ?? 0) + 1;
      return index;
    },
    choose(choice, progress) {
      const answer = strategy.choose(choice, progress);
      if (choice.kind === 'sameTick' && answer > 0) counts.isTypical = false;
      return answer;
    },
  };
}

/**
 * Returns a test of whether a ready step has waited for more than `patience` steps. There is one exception. A yield must
 * be able to outlast a long timeout, even if a ticker takes many steps in the meantime. So while time is passing and an
 * older timer has yet to fire, the step may go on waiting, until the wait has cost `room` work.
 */
function starvation(
  patience: number,
  room: number,
): (options: readonly Step[], ready: number, progress: Progress) => boolean {
  let workLimit: number | undefined;
  let nextCheckAt = 0;
  let timeAtLastCheck = 0;
  return (options, ready, progress) => {
    const { steps, work, time } = progress;
    if (steps < nextCheckAt || !options.some((step, at) => at < ready && steps - step.madeAt > patience))
      return false;
    const isTimePassing = time > timeAtLastCheck;
    nextCheckAt = steps + patience;
    timeAtLastCheck = time;
    workLimit ??= work + room;
    return work > workLimit || !isTimePassing || !progress.hasTimerFrom(steps - patience);
  };
}
