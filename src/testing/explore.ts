import { checkCount, checkFunction, checkOptions, orDefault } from '../core/arguments.js';
import { checkPath, exploring, settingOf } from './exploration.js';
import type { Scenario } from './explorer.js';
import { describeFailure } from './report/failure.js';
import { Trial } from './run/trial.js';
import { PATH, pathOf, planOf } from './search/replay.js';
import { type Attempt, Search } from './search/search.js';
import { Shrinker } from './search/shrink.js';
import { warnOfMistakes } from '../core/mistakes.js';

const LONGEST_PATH = 80;

/** The options of {@link explore}. */
export interface ExploreOptions {
  /**
   * How many schedules to try. The first follows the order that a real run usually has. A bug that needs I/O
   * to take one particular length of time can need 1,000 runs or more.
   *
   * @defaultValue 200
   */
  runs?: number | undefined;
  /**
   * An integer that makes the search repeatable. Without a seed, each call tries new schedules.
   *
   * @defaultValue a random integer
   */
  seed?: number | undefined;
  /**
   * The `path` of an {@link ExploreError}, to replay that failure instead of searching. Pass the error's
   * `seed` too.
   *
   * A path describes a schedule of the code as it was. After an edit, the replay can pass although the bug is
   * still there, so check a fix by searching again without the path.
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
 * | The scenario or a callback threw. | the thrown error |
 * | A rejection was not handled in time for Node. | the rejection's reason |
 * | The scenario has not ended, and nothing can make progress. | a {@link DeadlockError} |
 * | The scenario ended with a millrace call or timer pending. | an error with the code `ERR_LEAK` |
 * | The run exceeded `maxSteps`. | an error with the code `ERR_STEP_LIMIT` |
 * | The scenario waited for real I/O or a real timer. | an error with the code `ERR_REAL_IO` |
 *
 * **What varies.** Yields resume one at a time, in any order. If the scenario reads the clock, a yield can
 * also take from 0 ms to a week. Timers fire up to 2 ms late, so ten calls of `sleep(1)` can end after one
 * `sleep(11)`. Timers that are due together fire in any order, except that `setTimeout` timers of the same
 * length keep their order, as do `setImmediate` callbacks. A millrace call that need not wait may let other
 * work run first, and {@link select} takes any case that is ready.
 *
 * **What does not vary.** Promise callbacks and `process.nextTick` keep their real order. Code takes no
 * virtual time, and no timer fires early, although a real timer can by 1 ms. So a bug is missed if it needs
 * the process to stall between two statements, or two I/O replies to arrive in the same tick.
 *
 * **What is virtual.** These are replaced during each run, and restored afterwards:
 *
 * - `setTimeout`, `setInterval` and `setImmediate`, including those of `node:timers` and
 *   `node:timers/promises`. A timer of these that is still pending when the scenario ends is discarded.
 * - `AbortSignal.timeout`.
 * - `Date`, which starts at the last midnight UTC, or at the time that the test has set.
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
 * import fc from 'fast-check';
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
