import {
  checkCallback,
  checkCount,
  checkDuration,
  checkFunction,
  checkOptions,
  orDefault,
} from '../core/arguments.js';
import type { WaitOptions } from '../core/options.js';
import { checkPath, exploring } from './exploration.js';
import type { Scenario } from './explorer.js';
import { realNow } from './platform/host.js';
import { describeFailure } from './report/failure.js';
import { type ScenarioRunner, ScenarioRun } from './run/run.js';
import { Coverage } from './search/coverage.js';
import { PATH, pathOf, planOf, runsToReach } from './search/replay.js';
import { Search } from './search/search.js';
import { Shrinker } from './search/shrink.js';
import { warnOfMistakes } from '../core/mistakes.js';

/** The options of {@link explore}. A `signal` or a `timeout` takes effect when the current run has ended. */
export interface ExploreOptions extends WaitOptions {
  /**
   * How many schedules to try. The first follows the order that a real run usually has.
   *
   * @defaultValue 200, or no limit if there is a `duration`
   */
  runs?: number | undefined;
  /**
   * How long to search, in milliseconds of real time. If no run has failed by then, the exploration passes. If
   * you also give `runs`, the search ends at whichever limit comes first.
   *
   * @defaultValue No limit.
   */
  duration?: number | undefined;
  /**
   * An integer that makes the search repeatable. Without a seed, each call tries new schedules.
   *
   * @defaultValue a random integer
   */
  seed?: number | undefined;
  /**
   * The `path` of an {@link ExploreError}, to replay that failure first. Pass the error's `seed` too.
   *
   * If the replay fails, the scenario runs at most twice. If it passes, an edit may only have moved the bug to
   * another schedule, so the search goes on with the same seed. You can therefore keep both options in a
   * regression test.
   */
  path?: string | undefined;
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
   * Called once when the search ends, whether it passes or fails, unless it is cancelled. `runs` is the number
   * of schedules that were tried. For each label of `t.sometimes`, `reached` has the number of runs in which
   * its condition was true.
   */
  onSummary?: ((summary: { runs: number; reached: Record<string, number> }) => void) | undefined;
}

/**
 * Runs a test under many schedules, on a virtual clock, and reports a schedule that makes it fail.
 *
 * A schedule is one order in which the tasks and timers of the scenario can run. The scenario runs many
 * times, so it must build all of its objects itself. It must also replace real I/O with the functions of its
 * {@link ScenarioContext}. A run fails in these cases, and the error's `cause` tells them apart:
 *
 * | What happened | `cause` |
 * | --- | --- |
 * | The scenario, a callback or a check of `t.always` threw. | the thrown error |
 * | A rejection was not handled in time for Node. | the rejection's reason |
 * | The scenario has not ended, and nothing can make progress. | a {@link DeadlockError} |
 * | The scenario ended with a millrace call or timer pending. | an error with the code `ERR_LEAK` |
 * | The run exceeded `maxSteps`. | an error with the code `ERR_STEP_LIMIT` |
 * | The scenario waited for real I/O or a real timer. | an error with the code `ERR_REAL_IO` |
 *
 * **What varies.** Yields resume in any order, and sometimes several resume in one tick, as when one read of a
 * socket answers several calls. A yield can take any length of time, and the search favours lengths close to
 * those of the scenario's own timers. Timers fire up to 2 ms late, so ten calls of `sleep(1)` can end after one
 * `sleep(11)`. Timers that are due together fire in any order, except that `setTimeout` timers of the same
 * length keep their order, as do `setImmediate` callbacks. A millrace call that need not wait may let other
 * work run first, and {@link select} takes any case that is ready.
 *
 * **What does not vary.** Promise callbacks and `process.nextTick` keep their real order. Code takes no
 * virtual time, and no timer fires early, although a real timer can by 1 ms. So a bug is missed if it needs
 * the process to stall between two statements. A task that can run is always run in the end, so a correct
 * polling loop passes.
 *
 * **With fast-check.** A run in which `fc.pre` fails is skipped. If every run is skipped, `explore` rethrows
 * that error, so that fast-check skips the input.
 *
 * **What is virtual.** These are replaced during each run, and restored afterwards:
 *
 * - `setTimeout`, `setInterval` and `setImmediate`, including those of `node:timers` and
 *   `node:timers/promises`. A timer of these that is still pending when the scenario ends is discarded.
 * - `AbortSignal.timeout`.
 * - `Date`, which starts at the last midnight UTC, or at the time that the test has set. A replay starts
 *   at the same time as the run that failed.
 * - `performance.now`, `performance.timeOrigin`, `process.hrtime` and `process.uptime`.
 * - `Math.random`, which is seeded even if the test has mocked it.
 *
 * **What stays real.** A function that a module copied while loading, as in `const { now } = Date` or
 * `promisify(setTimeout)`, is still the real one. So are `crypto`, `performance.mark` and the default time of
 * `Intl`. The first `await import()` of a module is real I/O, so load the module beforehand. Objects from a
 * second copy of millrace are treated like those of any other package.
 *
 * **In a test runner.** Raise the runner's timeout for a large exploration. An exploration that outlives its
 * test keeps going, and alternates its runs with those of later explorations. To reach named imports,
 * `explore` calls `module.syncBuiltinESMExports()`. If another Node module, such as `fs`, is mocked at that
 * moment, its named imports keep the mock until that function is next called.
 *
 * @throws An {@link ExploreError} if a run fails. The schedule is simplified before it is reported.
 * @throws An error with the code `ERR_NOT_REACHED` if no run met a condition of `t.sometimes`.
 * @throws An error with the code `ERR_EXPLORE` if it is called inside a scenario.
 *
 * @example Find a race, and replay it
 * ```ts
 * import assert from 'node:assert';
 * import { explore, type ExploreError, type Scenario } from 'millrace/testing';
 *
 * const scenario: Scenario = async (t) => {
 *   const replies: string[] = [];
 *   await Promise.all(['a', 'b'].map((name) => t.yield().then(() => replies.push(name))));
 *   assert(replies[0] === 'a', 'b replied first');
 * };
 *
 * await explore(scenario).catch(async ({ seed, path }: ExploreError) => {
 *   await explore(scenario, { seed, path }).catch((error) => console.log(error.cause.message));
 * });
 * // → b replied first
 * ```
 *
 * @example Generate the data with fast-check
 * ```ts
 * import assert from 'node:assert';
 * import * as fc from 'fast-check';
 * import { explore, type ScenarioContext } from 'millrace/testing';
 *
 * async function keepsOrder(t: ScenarioContext, items: number[]) {
 *   const results = await Promise.all(items.map((item) => t.yield().then(() => item)));
 *   assert.deepEqual(results, items);
 * }
 *
 * await fc.assert(
 *   fc.asyncProperty(fc.array(fc.nat()), fc.nat(), (items, seed) =>
 *     explore((t) => keepsOrder(t, items), { seed, runs: 10 }),
 *   ),
 * );
 * ```
 */
export async function explore(scenario: Scenario, options?: ExploreOptions): Promise<void> {
  warnOfMistakes('explore', options, 'runs seed path maxSteps duration onSummary signal timeout');
  checkFunction('scenario', scenario);
  checkOptions(options);
  const duration = checkDuration('duration', orDefault(options?.duration, Infinity));
  const runs = checkCount(
    'runs',
    orDefault(options?.runs, options?.duration === undefined ? 200 : Infinity),
    1,
  );
  const onSummary = checkCallback('onSummary', options?.onSummary);
  const path = options?.path;
  checkPath(path, options?.seed, PATH, '12:3:1');

  await exploring('explore', options, async (settings) => {
    const runScenario: ScenarioRunner = (plan) => new ScenarioRun(settings, plan).execute(scenario);
    const coverage = new Coverage();
    const endsAt = realNow() + duration;

    async function findFailure(): Promise<ScenarioRun | undefined> {
      if (path !== undefined) {
        const replay = await runScenario(planOf(path));
        coverage.record(replay);
        if (replay.failure !== undefined) return replay;
      }
      const search = new Search(runScenario, settings);
      const first = await search.find(Math.max(runs, runsToReach(path)), coverage, () => realNow() >= endsAt);
      return first && new Shrinker(runScenario).shrink(first, search);
    }

    const failed = await findFailure();
    await coverage.report(onSummary, failed !== undefined);
    if (failed !== undefined)
      throw await describeFailure(runScenario, {
        by: 'explore',
        failed,
        seed: settings.seed,
        path: pathOf(failed),
      });
    coverage.throwIfAllSkipped();
    if (path === undefined) coverage.throwIfNotReached('explore');
  });
}
