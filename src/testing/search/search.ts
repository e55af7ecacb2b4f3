import { NATURAL, type Progress, type Step, type Strategy } from '../run/step.js';
import type { Plan, Setting, Trial } from '../run/trial.js';
import { Chance } from './chance.js';
import { choicesOf } from './choices.js';
import {
  bursts,
  holdOne,
  lockstep,
  type Order,
  pct,
  setbacks,
  sweep,
  type Terms,
  uniform,
} from './orders.js';

/** Runs a scenario once, and judges it. */
export type Attempt = (plan: Plan) => Promise<Trial>;

/** The orders take turns as they are listed. Most go to the two that need the most runs and waste the fewest. */
const TURNS = [uniform, holdOne, pct, setbacks, bursts, pct].flatMap((one, at) =>
  at % 3 === 2 ? [one, sweep, lockstep, sweep, lockstep] : [one, sweep, lockstep],
);
/** A step may wait this long, and twice the run's expected length, before a loop is taken to be polling for it. */
const PATIENCE = 300;
const MOST_SPENT = 2000;

/** The picks of one run, in all and by task. */
interface Tally {
  picks: number;
  readonly byTask: number[];
  starved: boolean;
}

/** Tries one schedule after another. The first is the natural one, and each tells the later ones how long a run can be. */
export class Search {
  readonly #attempt: Attempt;
  readonly #setting: Setting;
  readonly #variant: number;
  readonly #turnsOf = new Map<unknown, number>();
  readonly #longest: Tally = { picks: 1, byTask: [], starved: false };
  #natural: { trial: Trial; picks: number } | undefined;
  #run = 0;

  /** Searches with one seed and different numbers as `variant` try different schedules. */
  constructor(attempt: Attempt, setting: Setting, variant = 0) {
    this.#attempt = attempt;
    this.#setting = setting;
    this.#variant = variant;
  }

  /** The first failure within `runs` more runs. */
  async find(runs: number): Promise<Trial | undefined> {
    for (let count = 0; count < runs; count++) {
      const trial = await this.next();
      if (trial.failure !== undefined) return trial;
    }
    return undefined;
  }

  async next(): Promise<Trial> {
    const run = this.#run++;
    const tally: Tally = { picks: 0, byTask: [], starved: false };
    const strategy =
      this.#natural === undefined
        ? NATURAL
        : this.#strategyOf(run, this.#natural.trial, this.#natural.picks, tally);
    const trial = await this.#attempt({ strategy: counting(strategy, tally), run });
    this.#natural ??= { trial, picks: tally.picks };
    if (!tally.starved) this.#learn(tally);
    return trial;
  }

  #learn({ picks, byTask }: Tally): void {
    const longest = this.#longest;
    longest.picks = Math.max(longest.picks, picks);
    byTask.forEach((count, task) => (longest.byTask[task] = Math.max(longest.byTask[task] ?? 0, count)));
  }

  #strategyOf(run: number, { scheduler }: Trial, naturalPicks: number, tally: Tally): Strategy {
    const { seed, maxSteps } = this.#setting;
    const chance = new Chance(seed, this.#variant, run);
    // What a schedule adds must not take a correct scenario past `maxSteps`.
    const room = (maxSteps - scheduler.work) / 4;
    const { choose, steps } = choicesOf(chance, scheduler, Math.min(room, MOST_SPENT));
    const orderOf = TURNS[(run - 1) % TURNS.length] as (terms: Terms) => Order;
    const nth = this.#turnsOf.get(orderOf) ?? 0;
    this.#turnsOf.set(orderOf, nth + 1);
    const order = orderOf({
      chance,
      nth,
      lasting: (...parts) => new Chance(seed, this.#variant, -1, ...parts),
      picks: chance.among([Math.max(naturalPicks + steps - scheduler.steps, 1), this.#longest.picks]),
      picksOf: (task) => this.#longest.byTask[task] ?? 0,
      longestTask: this.#longest.byTask.reduce((most, count) => Math.max(most, count), 0),
      slow: chance.odds(0.4),
    });
    const starves = starvation(Math.min(2 * steps + PATIENCE, room / 4), room);
    const fair = uniform({ chance, slow: false });
    return {
      pick(options, ready, progress) {
        tally.starved ||= starves(options, ready, progress);
        return tally.starved ? fair(options, ready) : order(options, ready);
      },
      choose,
    };
  }
}

function counting(strategy: Strategy, tally: Tally): Strategy {
  return {
    pick(options, ready, progress) {
      const index = strategy.pick(options, ready, progress);
      const { task } = options[index] as Step;
      tally.picks++;
      tally.byTask[task] = (tally.byTask[task] ?? 0) + 1;
      return index;
    },
    choose: (choice, progress) => strategy.choose(choice, progress),
  };
}

/**
 * Tells when a step has waited too long. It may go on waiting beside a ticker while an older timer has yet to fire,
 * so that any timeout can be outlasted, until that has cost `room`.
 */
function starvation(
  patience: number,
  room: number,
): (options: readonly Step[], ready: number, progress: Progress) => boolean {
  let limit: number | undefined;
  let lookAt = 0;
  let lookedAtTime = 0;
  return (options, ready, progress) => {
    const { steps, work, time } = progress;
    if (steps < lookAt || !options.some((step, at) => at < ready && steps - step.madeAt > patience))
      return false;
    const ticks = time > lookedAtTime;
    lookAt = steps + patience;
    lookedAtTime = time;
    return work > (limit ??= work + room) || !ticks || !progress.hasTimerFrom(steps - patience);
  };
}
