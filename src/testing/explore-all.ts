// Enumerates schedules as a tree. The root is the natural order. Each child is its parent with one more deviation, at a
// decision after the parent's last deviation, so each schedule is tried exactly once. The tree is walked breadth first.
// Schedules with few deviations therefore come first, and a failure is found early even if there are too many to try.
import {
  checkCallback,
  checkCount,
  checkFlag,
  checkFunction,
  checkOptions,
  orDefault,
} from '../core/arguments.js';
import { codedError } from '../core/errors.js';
import { warnOfMistakes } from '../core/mistakes.js';
import { Ring } from '../core/collections/ring.js';
import { checkWaitOptions, type WaitOptions } from '../core/options.js';
import { exploring } from './exploration.js';
import type { Scenario } from './explorer.js';
import { describeFailure, WHY_IT_DIFFERS } from './report/failure.js';
import type { ScheduleStrategy } from './run/step.js';
import { type ScenarioRunner, ScenarioRun } from './run/run.js';
import { mix } from './search/random.js';
import { pathOf } from './search/replay.js';
import { Coverage } from './search/coverage.js';
import { Shrinker } from './search/shrink.js';

/** The options of {@link exploreAll}. A `signal` or a `timeout` takes effect when the current run has ended. */
export interface ExploreAllOptions extends WaitOptions {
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
  /**
   * Also tries the schedules in which several yields resume in one tick, as when one read of a socket answers
   * several calls. This makes many more schedules.
   *
   * @defaultValue false
   */
  sameTick?: boolean | undefined;
  /**
   * Called once when the search ends, whether it passes or fails, unless it is cancelled. `runs` is the number
   * of schedules that were tried. For each label of `t.sometimes`, `reached` has the number of runs in which
   * its condition was true.
   */
  onSummary?: ((summary: { runs: number; reached: Record<string, number> }) => void) | undefined;
}

/** What {@link exploreAll} resolves with when every schedule has passed. */
export interface ExploreAllResult {
  /** How many schedules were tried. */
  readonly schedules: number;
}

/** A schedule: `parent`, with `answer` in place of 0 at the decision numbered `at`. */
interface ScheduleBranch {
  readonly parent: ScheduleBranch | undefined;
  readonly at: number;
  readonly answer: number;
  readonly depth: number;
  /**
   * A hash of the decisions up to the decision numbered `at`. It shows whether a later run has reached the same point.
   */
  readonly fingerprint: number;
}

const ROOT: ScheduleBranch = { parent: undefined, at: -1, answer: 0, depth: 0, fingerprint: 0 };
/** A branch gets this deep only if a step can be put off for ever. Each level makes the runs longer, so we stop here. */
const DEEPEST = 500;

class Tree {
  readonly pending = new Ring<ScheduleBranch>();
  /** Set once a schedule has been left out. */
  cut: 'wide' | 'deep' | undefined;
  readonly #sameTick: boolean;
  /** How many more branches `maxRuns` allows. */
  #room: number;

  constructor(maxRuns: number, sameTick: boolean) {
    this.#sameTick = sameTick;
    this.#room = maxRuns - 1;
    this.pending.push(ROOT);
  }

  /**
   * Returns a strategy that follows `branch`, and adds the branch's children as the run discovers them. After the run,
   * `reached` says whether the run met the same decisions as its parent's run did.
   */
  follow(branch: ScheduleBranch): ScheduleStrategy & { reached(): boolean } {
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
      choose: ({ kind, coarse, id }) => (kind === 'sameTick' && !this.#sameTick ? 0 : decide(coarse, id)),
      reached: () => reached,
    };
  }

  #add(branch: ScheduleBranch): void {
    if (branch.depth > DEEPEST) this.cut = 'deep';
    else if (this.#room-- > 0) this.pending.push(branch);
    else this.cut ??= 'wide';
  }
}

/**
 * Runs a small test under every schedule that millrace can generate for it.
 *
 * It tries each order that {@link explore} varies, and each outcome of `t.choose`, `t.chance`, `t.signal`,
 * `mayCrash` and a fake's `failure`. A pass covers this scenario with this data, and nothing that `explore`
 * never varies, such as a stall between two statements. It has three further limits:
 *
 * - Yields resume one at a time, unless you pass `sameTick: true`.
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
 * @throws An error with the code `ERR_NOT_REACHED` if no schedule met a condition of `t.sometimes`.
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
  const sameTick = checkFlag('sameTick', options?.sameTick, false);
  const onSummary = checkCallback('onSummary', options?.onSummary);
  checkWaitOptions(options);
  const common = { seed: 0, maxSteps: options?.maxSteps, signal: options?.signal, timeout: options?.timeout };

  return exploring('exploreAll', common, async (settings) => {
    const runScenario: ScenarioRunner = (plan) => new ScenarioRun(settings, plan).execute(scenario);
    const tree = new Tree(maxRuns, sameTick);
    const coverage = new Coverage();
    const first = await findFailure(tree, runScenario, coverage);
    const schedules = coverage.summary.runs;
    await coverage.report(onSummary, first !== undefined);
    if (first !== undefined) {
      const failed = await new Shrinker(runScenario).shrink(first);
      throw await describeFailure(runScenario, {
        by: 'exploreAll',
        failed,
        seed: settings.seed,
        path: pathOf(failed),
      });
    }
    coverage.throwIfAllSkipped();
    if (tree.cut !== undefined) {
      const why =
        tree.cut === 'deep'
          ? 'They have no end: a loop polls, or a ticker runs beside a yield'
          : 'There are more than maxRuns allows. Make the scenario smaller, or use explore';
      throw codedError('ERR_INCOMPLETE', `exploreAll tried ${schedules} schedules, which passed. ${why}`);
    }
    coverage.throwIfNotReached('exploreAll');
    return { schedules };
  });
}

async function findFailure(
  tree: Tree,
  runScenario: ScenarioRunner,
  coverage: Coverage,
): Promise<ScenarioRun | undefined> {
  while (tree.pending.size > 0) {
    const strategy = tree.follow(tree.pending.shift());
    const run = await runScenario({ strategy, run: 0 });
    coverage.record(run);
    if (run.failure !== undefined) return run;
    if (!strategy.reached()) {
      throw codedError(
        'ERR_EXPLORE',
        `exploreAll cannot list the schedules, since the scenario behaved differently when it was replayed. ${WHY_IT_DIFFERS}`,
      );
    }
  }
  return undefined;
}
