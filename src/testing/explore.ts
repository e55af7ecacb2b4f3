import { checkCount, checkFunction, checkOptions, orDefault } from '../core/arguments.js';
import { checkPath, exploring, settingOf } from './exploration.js';
import type { Scenario } from './explorer.js';
import { describeFailure } from './report/failure.js';
import { Trial } from './run/trial.js';
import { PATH, pathOf, planOf } from './search/replay.js';
import { type Attempt, Search } from './search/search.js';
import { Shrinker } from './search/shrink.js';

const LONGEST_PATH = 80;

/** Options of `explore`. */
export interface ExploreOptions {
  /** How many schedules to try, 200 by default. The first is the order of a real run. */
  runs?: number | undefined;
  /** Fixes the schedules. By default each call takes a new one. */
  seed?: number | undefined;
  /** With `seed`, replays one failure, as its error gives them. */
  path?: string | undefined;
  /** The most resumptions and timers in one run, 100,000 by default. */
  maxSteps?: number | undefined;
}

/**
 * Runs `scenario` under many schedules, on virtual time. Each varies the order of yields, timers and resumptions, and what
 * the scenario's context chooses. The scenario must build its objects itself, and do no real I/O.
 *
 * It rejects with an `ExploreError` when a run throws, leaves a rejection unhandled, deadlocks, passes `maxSteps`,
 * or ends with a waiter or a timer of millrace's left. Calls that overlap take turns, run by run.
 */
export async function explore(scenario: Scenario, options?: ExploreOptions): Promise<void> {
  checkFunction('scenario', scenario);
  checkOptions(options);
  const runs = checkCount('runs', orDefault(options?.runs, 200), 1);
  const setting = settingOf(options?.seed, options?.maxSteps);
  const path = options?.path;
  checkPath(path, options?.seed, PATH, '12:3:1');
  const attempt: Attempt = (plan) => new Trial(setting, plan).run(scenario);

  async function find(count: number): Promise<[Trial, string] | undefined> {
    const search = new Search(attempt, setting);
    const first = await search.find(count);
    if (first === undefined) return undefined;
    const failed = await new Shrinker(attempt).shrink(first, search);
    const spelt = pathOf(failed);
    // The number of a run alone has the same search made again.
    return [failed, spelt.length <= LONGEST_PATH ? spelt : String(first.plan.run)];
  }

  await exploring('explore', async () => {
    const [failed, found = ''] =
      (path?.includes(':')
        ? [await attempt(planOf(path)), path]
        : await find(path === undefined ? runs : Number(path) + 1)) ?? [];
    if (failed?.failure === undefined) return;
    throw await describeFailure(attempt, { by: 'explore', failed, seed: setting.seed, path: found });
  });
}
