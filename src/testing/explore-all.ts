// Every schedule is an earlier one with one more deviation, after that one's last. So each is tried once, and those with
// the fewest deviations first: a failure is found early, even where there are too many to try.
import { checkCount, checkFunction, checkOptions, orDefault } from '../core/arguments.js';
import { codedError } from '../core/errors.js';
import { Ring } from '../core/ring.js';
import { exploring, settingOf } from './exploration.js';
import type { Scenario } from './explorer.js';
import { describeFailure, WHY_IT_DIFFERS } from './report/failure.js';
import type { Strategy } from './run/step.js';
import { Trial } from './run/trial.js';
import { mix } from './search/chance.js';
import { pathOf } from './search/replay.js';
import type { Attempt } from './search/search.js';
import { Shrinker } from './search/shrink.js';

/** Options of `exploreAll`. */
export interface ExploreAllOptions {
  /** The most schedules to try, 100,000 by default. */
  maxRuns?: number | undefined;
  /** The most resumptions and timers in one run, 100,000 by default. */
  maxSteps?: number | undefined;
}

/** What `exploreAll` resolves with. */
export interface ExploreAllResult {
  /** How many there are. Each has passed. */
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
 * Runs `scenario` under every schedule and choice, with a few durations for each yield, so a pass is a proof within that model.
 * It fails as `explore` does, and `explore` replays the failure.
 *
 * It rejects with the code `ERR_INCOMPLETE` when there are more than `maxRuns` schedules, and none of those it tried has failed.
 */
export async function exploreAll(scenario: Scenario, options?: ExploreAllOptions): Promise<ExploreAllResult> {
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
