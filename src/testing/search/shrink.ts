// Simplifies a failing schedule, by leaving out its deviations and making them smaller for as long as it still fails in
// the same way.
import { type ScenarioRunner, failAlike, type ScenarioRun } from '../run/run.js';
import type { Deviation } from '../run/step.js';
import { resembling } from './replay.js';
import type { Search } from './search.js';

/** Shrinking stops after this many runs, or this much work in all. */
const MOST_RUNS = 1500;
const MOST_WORK = 500_000;
/** If more than one deviation is left, we search for this many more runs, in case a simpler failure turns up. */
const EXTRA_RUNS = 100;

const deviationsOf = (run: ScenarioRun): Deviation[] => run.scheduler.decisions.deviations;
const totalOf = (run: ScenarioRun): number => deviationsOf(run).reduce((sum, { amount }) => sum + amount, 0);

function isSimpler(a: ScenarioRun, b: ScenarioRun): boolean {
  return (deviationsOf(a).length - deviationsOf(b).length || totalOf(a) - totalOf(b)) < 0;
}

/** The amounts to try in place of `amount`: the smallest few, and then ones that get ever closer to `amount`. */
function lowerAmounts(amount: number): number[] {
  const amounts = new Set([1, 2, 3]);
  for (let cut = amount / 2; cut >= 1; cut /= 2) amounts.add(amount - Math.floor(cut));
  return [...amounts].filter((lower) => lower < amount);
}

export class Shrinker {
  readonly #runScenario: ScenarioRunner;
  #runs = 0;
  #work = 0;

  constructor(runScenario: ScenarioRunner) {
    this.#runScenario = runScenario;
  }

  /** Deviations can depend on one another so that none can be left out alone. `search` then supplies other failures. */
  async shrink(failed: ScenarioRun, search?: Search): Promise<ScenarioRun> {
    let best = await this.#reduce(failed);
    for (let count = 0; search !== undefined && count < EXTRA_RUNS; count++) {
      if (deviationsOf(best).length <= 1 || this.#isExhausted()) break;
      const run = this.#count(await search.next());
      if (!failAlike(run, best)) continue;
      const reduced = await this.#reduce(run);
      if (isSimpler(reduced, best)) best = reduced;
    }
    return best;
  }

  #isExhausted(): boolean {
    return this.#runs >= MOST_RUNS || this.#work >= MOST_WORK;
  }

  async #reduce(failed: ScenarioRun): Promise<ScenarioRun> {
    let best = failed;
    for (;;) {
      const next = await this.#lower(await this.#leaveOut(best));
      if (next === best) return best;
      best = next;
    }
  }

  /** Tries to leave out all the deviations, then each half, and so on down to single deviations. */
  async #leaveOut(failed: ScenarioRun): Promise<ScenarioRun> {
    let best = failed;
    let size = deviationsOf(best).length;
    while (size > 0) {
      let end = deviationsOf(best).length;
      while (end > 0 && !this.#isExhausted()) {
        const rest = deviationsOf(best).filter((_, at) => at < end - size || at >= end);
        best = await this.#try(best, rest);
        end = Math.min(end - size, deviationsOf(best).length);
      }
      size = Math.min(size >> 1, deviationsOf(best).length);
    }
    return best;
  }

  async #lower(failed: ScenarioRun): Promise<ScenarioRun> {
    let best = failed;
    for (let at = 0; at < deviationsOf(best).length; at++) {
      const before = best;
      const { serial, id, amount } = deviationsOf(best)[at] as Deviation;
      for (const lower of lowerAmounts(amount)) {
        if (best !== before || this.#isExhausted()) break;
        const lowered = deviationsOf(best).map((old, index) =>
          index === at ? { serial, id, amount: lower } : old,
        );
        best = await this.#try(best, lowered);
      }
    }
    return best;
  }

  /** Makes a run with `deviations`. Returns that run if it is a simpler case of the same failure, and otherwise `best`. */
  async #try(best: ScenarioRun, deviations: Deviation[]): Promise<ScenarioRun> {
    const run = this.#count(
      await this.#runScenario({ strategy: resembling(deviations), run: best.plan.run }),
    );
    return isSimpler(run, best) && failAlike(run, best) ? run : best;
  }

  #count(run: ScenarioRun): ScenarioRun {
    this.#runs++;
    this.#work += run.scheduler.work;
    return run;
  }
}
