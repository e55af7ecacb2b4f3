// Every schedule is an earlier one with one more deviation, after that one's last. So each is tried once, and those with
// the fewest deviations first: a failure is found early, even where there are too many to try.
import { checkCount, checkFunction, checkOptions, orDefault } from '../core/arguments.js';
import { codedError } from '../core/errors.js';
import { warnOfMistakes } from '../core/mistakes.js';
import { Ring } from '../core/collections/ring.js';
import { exploring, settingOf } from './exploration.js';
import type { Scenario } from './explorer.js';
import { describeFailure, WHY_IT_DIFFERS } from './report/failure.js';
import type { Strategy } from './run/step.js';
import { Trial } from './run/trial.js';
import { mix } from './search/chance.js';
import { pathOf } from './search/replay.js';
import type { Attempt } from './search/search.js';
import { Shrinker } from './search/shrink.js';

/** The options of {@link exploreAll}. */
export interface ExploreAllOptions {
  /**
   * The most schedules to try. If there are more, `exploreAll` rejects with the code `ERR_INCOMPLETE`.
   *
   * @defaultValue 100,000
   */
  maxRuns?: number | undefined;
  /**
   * The most steps that one run may take before it fails. A step is a task resuming, a timer firing or a call
   * to millrace.
   *
   * If a scenario hangs while a repeating timer keeps firing, the hang is reported only at this limit. A
   * lower limit reports it sooner.
   *
   * @defaultValue 100,000
   */
  maxSteps?: number | undefined;
}

/** What {@link exploreAll} resolves with when every schedule has passed. */
export interface ExploreAllResult {
  /** How many schedules were tried. */
  readonly schedules: number;
}

/** A schedule: `parent`, with `answer` in place of 0 at the decision numbered `at`. */
interface Branch {
  readonly parent: Branch | undefined;
  readonly at: number;
  readonly answer: number;
  readonly depth: number;
  /** Sums up the decisions as far as that one. */
  readonly fingerprint: number;
}

const ROOT: Branch = { parent: undefined, at: -1, answer: 0, depth: 0, fingerprint: 0 };
/** Only a step that can be put off for ever gets this deep, and each level makes a run longer. */
const DEEPEST = 500;

class Tree {
  readonly pending = new Ring<Branch>();
  /** Set once a schedule has been left out. */
  cut: 'wide' | 'deep' | undefined;
  #room: number;

  constructor(maxRuns: number) {
    this.#room = maxRuns - 1;
    this.pending.push(ROOT);
  }

  /** Follows `branch`, and adds those that grow from it. `reached` says whether the run went as its parent's did. */
  follow(branch: Branch): Strategy & { reached(): boolean } {
    const answers = new Map<number, number>();
    for (let one = branch; one.parent !== undefined; one = one.parent) answers.set(one.at, one.answer);
    let decisions = 0;
    let fingerprint = 0;
    let reached = branch === ROOT;
    const decide = (count: number, id: number): number => {
      const at = decisions++;
      fingerprint = mix(mix(fingerprint, id), count);
      if (at === branch.at) reached = fingerprint === branch.fingerprint;
      if (at <= branch.at) return Math.min(answers.get(at) ?? 0, count - 1);
      for (let answer = 1; answer < count; answer++)
        this.#add({ parent: branch, at, answer, depth: branch.depth + 1, fingerprint });
      return 0;
    };
    return {
      pick: (options) => decide(options.length, options[0]?.id ?? 0),
      choose: ({ coarse, id }) => decide(coarse, id),
      reached: () => reached,
    };
  }

  #add(branch: Branch): void {
    if (branch.depth > DEEPEST) this.cut = 'deep';
    else if (this.#room-- > 0) this.pending.push(branch);
    else this.cut ??= 'wide';
  }
}

/**
 * Runs a small test under every schedule that millrace can generate for it.
 *
 * It tries each order that {@link explore} varies, and each outcome of `t.choose`, `t.signal` and a fake's
 * `failure`. A pass says nothing about what `explore` never varies, such as two replies that arrive in the
 * same tick. It has two further limits:
 *
 * - It uses one series of `Math.random` values, and therefore one series of backoff jitter.
 * - If the scenario reads the clock, a yield takes only one of a few durations, from 0 ms to about a day, or
 *   lasts until the next timer.
 *
 * Schedules multiply quickly. Two tasks of three yields have 20, and three tasks of four yields have 34,650.
 * The schedules closest to the usual order are tried first, so even an incomplete search can find a bug.
 *
 * @throws An {@link ExploreError} if a run fails. To replay it, pass its `seed` and `path` to `explore`.
 * @throws An error with the code `ERR_INCOMPLETE` if no run failed but some schedules were not tried. Either
 * there are more than `maxRuns`, or there are infinitely many, as when a loop polls or a repeating timer runs
 * beside a yield.
 * @throws An error with the code `ERR_EXPLORE` if it is called inside a scenario, or if the scenario behaves
 * differently when a schedule is repeated.
 *
 * @example
 * ```ts
 * import { exploreAll } from 'millrace/testing';
 *
 * const orders = new Set<string>();
 * await exploreAll(async (t) => {
 *   let order = '';
 *   await Promise.all(['a', 'b', 'c'].map((name) => t.yield().then(() => (order += name))));
 *   orders.add(order);
 * });
 * console.log([...orders].sort().join(' ')); // → abc acb bac bca cab cba
 * ```
 */
export async function exploreAll(scenario: Scenario, options?: ExploreAllOptions): Promise<ExploreAllResult> {
  warnOfMistakes('exploreAll', options, 'maxRuns maxSteps sameTick onSummary signal timeout');
  checkFunction('scenario', scenario);
  checkOptions(options);
  const maxRuns = checkCount('maxRuns', orDefault(options?.maxRuns, 100_000), 1);
  const setting = settingOf(0, options?.maxSteps);
  const attempt: Attempt = (plan) => new Trial(setting, plan).run(scenario);

  return exploring('exploreAll', async () => {
    const tree = new Tree(maxRuns);
    let schedules = 0;
    for (; tree.pending.size > 0; schedules++) {
      const strategy = tree.follow(tree.pending.shift());
      const trial = await attempt({ strategy, run: 0 });
      if (trial.failure !== undefined) {
        const failed = await new Shrinker(attempt).shrink(trial);
        throw await describeFailure(attempt, {
          by: 'exploreAll',
          failed,
          seed: setting.seed,
          path: pathOf(failed),
        });
      }
      if (!strategy.reached()) {
        throw codedError(
          'ERR_EXPLORE',
          `exploreAll can prove nothing, since the scenario behaved differently when it was replayed. ${WHY_IT_DIFFERS}`,
        );
      }
    }
    if (tree.cut === undefined) return { schedules };
    const why =
      tree.cut === 'deep'
        ? 'They have no end: a loop polls, or a ticker runs beside a yield'
        : 'There are more than maxRuns allows. Make the scenario smaller, or use explore';
    throw codedError('ERR_INCOMPLETE', `exploreAll tried ${schedules} schedules, which passed. ${why}`);
  });
}
