import type { Deviation } from '../run/step.js';
import type { Trial } from '../run/trial.js';
import { resembling } from './replay.js';
import type { Attempt, Search } from './search.js';

const MOST_RUNS = 1500;
const MOST_WORK = 500_000;
/** A failure with more deviations than this is worth looking for afresh. */
const FEW = 1;
const FRESH_RUNS = 100;

const deviationsOf = (trial: Trial): Deviation[] => trial.scheduler.decisions.deviations;
const totalOf = (trial: Trial): number => deviationsOf(trial).reduce((sum, { amount }) => sum + amount, 0);

function isSimpler(a: Trial, b: Trial): boolean {
  return (deviationsOf(a).length - deviationsOf(b).length || totalOf(a) - totalOf(b)) < 0;
}

/** Finds a failure that is as close to the natural order as its budget allows. */
export class Shrinker {
  readonly #attempt: Attempt;
  #runs = 0;
  #work = 0;

  constructor(attempt: Attempt) {
    this.#attempt = attempt;
  }

  get #spent(): boolean {
    return this.#runs >= MOST_RUNS || this.#work >= MOST_WORK;
  }

  /** Deviations can depend on one another so that none can go alone. `search` then goes on, for a better start. */
  async shrink(failed: Trial, search?: Search): Promise<Trial> {
    let best = await this.#reduce(failed);
    for (let run = 0; search && run < FRESH_RUNS && deviationsOf(best).length > FEW && !this.#spent; run++) {
      const trial = this.#count(await search.next());
      if (trial.failure === undefined || trial.overran !== best.overran) continue;
      const reduced = await this.#reduce(trial);
      if (isSimpler(reduced, best)) best = reduced;
    }
    return best;
  }

  async #reduce(failed: Trial): Promise<Trial> {
    for (let best = failed; ;) {
      const next = await this.#lower(await this.#leaveOut(best));
      if (next === best) return best;
      best = next;
    }
  }

  async #leaveOut(failed: Trial): Promise<Trial> {
    let best = failed;
    for (
      let size = deviationsOf(best).length;
      size > 0;
      size = Math.min(size >> 1, deviationsOf(best).length)
    ) {
      for (
        let end = deviationsOf(best).length;
        end > 0 && !this.#spent;
        end = Math.min(end - size, deviationsOf(best).length)
      ) {
        best = await this.#try(
          best,
          deviationsOf(best).filter((_, at) => at < end - size || at >= end),
        );
      }
    }
    return best;
  }

  async #lower(failed: Trial): Promise<Trial> {
    let best = failed;
    for (let at = 0; at < deviationsOf(best).length; at++) {
      const before = best;
      const { serial, id, amount } = deviationsOf(best)[at] as Deviation;
      for (const lower of new Set([1, 2, 3, amount >> 1, amount - (amount >> 2), amount - 1])) {
        if (best !== before || this.#spent || lower < 1 || lower >= amount) continue;
        best = await this.#try(
          best,
          deviationsOf(best).map((one, index) => (index === at ? { serial, id, amount: lower } : one)),
        );
      }
    }
    return best;
  }

  /** Gives the run with `deviations` if that is a simpler failure, and otherwise `best`. */
  async #try(best: Trial, deviations: Deviation[]): Promise<Trial> {
    const trial = this.#count(await this.#attempt({ strategy: resembling(deviations), run: best.plan.run }));
    return trial.failure !== undefined && trial.overran === best.overran && isSimpler(trial, best)
      ? trial
      : best;
  }

  #count(trial: Trial): Trial {
    this.#runs++;
    this.#work += trial.scheduler.work;
    return trial;
  }
}
