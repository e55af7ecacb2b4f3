// Generates programs with fast-check, small ones first, and shrinks the first program that fails.
import type * as FastCheck from 'fast-check';
import { codedError } from '../../core/errors.js';
import { propertyOf } from '../../core/inspect.js';
import type { Coverage } from '../search/coverage.js';
import type { ScenarioRun, ExplorationSettings } from '../run/run.js';
import { pathOf, planOf, resembling } from '../search/replay.js';
import { Search } from '../search/search.js';
import { Shrinker } from '../search/shrink.js';
import { checkProperty, valueAt } from './fast-check.js';
import type { GeneratedCall } from './outcome.js';
import { runnerOf, type Program, type Subject } from './program.js';

const SCHEDULES = 12;
/**
 * A smaller program fails under fewer of its schedules. If we missed that failure, the report would show a larger
 * program than it needs to. So we try more schedules while shrinking.
 */
const SCHEDULES_WHILE_SHRINKING = 60;
/**
 * On average, one generated call in this many is left out. Calls are optional so that fast-check can shrink a program
 * by dropping calls.
 */
const SKIPPED = 12;
/** The first programs have at most this many tasks, and calls in each. Most bugs show at this size, which is cheap to check. */
const FIRST_SIZE = 3;

/** A path has three parts: the program's size, fast-check's path to the program, and the path of the schedule. */
export const PATH = /^\d+\/\d+(:\d+)*\/\d+(:\d+)*(@-?\d+)?$/;

export interface ProgramSearch {
  readonly fc: typeof FastCheck;
  readonly operations: readonly [string, FastCheck.Arbitrary<unknown>[]][];
  readonly tasks: number;
  readonly calls: number;
  readonly subject: Subject;
  readonly settings: ExplorationSettings;
  readonly coverage: Coverage;
}

export interface Found {
  readonly program: Program;
  readonly failed: ScenarioRun;
  readonly path: string;
}

function programs(
  { fc, operations, tasks, calls }: ProgramSearch,
  size: number,
): FastCheck.Arbitrary<Program> {
  const call = fc.oneof(
    ...operations.map(([method, args]) =>
      fc.tuple(...args).map((values): GeneratedCall => ({ method, args: values })),
    ),
  );
  const times = <T>(count: number, one: FastCheck.Arbitrary<T>): FastCheck.Arbitrary<T[]> =>
    fc.tuple(...Array.from({ length: count }, () => one));
  const task = times(Math.min(calls, size), fc.option(call, { freq: SKIPPED })).map((made) =>
    made.flatMap((one) => (one === null ? [] : [{ ...one }])),
  );
  return times(Math.min(tasks, size), task).map((made) => made.filter(({ length }) => length > 0));
}

/** While shrinking, a history may be too hard to check. We must not lose the failure that we have, so we use `instead`. */
const orElse =
  <T>(instead: T) =>
  (error: unknown): T => {
    if (propertyOf(error, 'code') === 'ERR_INCOMPLETE') return instead;
    throw error;
  };

async function searchAt(spec: ProgramSearch, size: number, runs: number): Promise<Found | undefined> {
  const { fc, subject, settings } = spec;
  let found: { program: Program; failed: ScenarioRun; search: Search } | undefined;
  let interruption: { error: unknown } | undefined;
  let tried = 0;
  async function passes(program: Program): Promise<boolean> {
    const runScenario = runnerOf(subject, settings, program);
    const search = new Search(runScenario, settings, tried++);
    const { plan, scheduler } = found?.failed ?? {};
    const alike =
      plan &&
      scheduler &&
      (await runScenario({ strategy: resembling(scheduler.decisions.deviations), run: plan.run }));
    const failed = alike?.failure
      ? alike
      : await search.find(found ? SCHEDULES_WHILE_SHRINKING : SCHEDULES, spec.coverage);
    if (failed !== undefined) found = { program, failed, search };
    return failed === undefined;
  }
  const property = fc.asyncProperty(programs(spec, size), async (program) => {
    try {
      return (
        interruption !== undefined || (await (found ? passes(program).catch(orElse(true)) : passes(program)))
      );
    } catch (error) {
      // The spec is wrong, or the check was cancelled, so we have to stop fast-check. We do that by failing this
      // program and passing every later program.
      interruption = { error };
      return false;
    }
  });
  const result = await checkProperty(fc, property, { seed: settings.seed, numRuns: runs });
  if (interruption !== undefined) throw interruption.error;
  if (found === undefined) {
    if (result.failed)
      throw codedError('ERR_EXPLORE', "checkLinearizable was cut short by fast-check's global settings");
    return undefined;
  }
  const failed = await new Shrinker(runnerOf(subject, settings, found.program))
    .shrink(found.failed, found.search)
    .catch(orElse(found.failed));
  return {
    program: found.program,
    failed,
    path: `${size}/${result.counterexamplePath ?? 0}/${pathOf(failed)}`,
  };
}

export async function find(spec: ProgramSearch, runs: number): Promise<Found | undefined> {
  for (let size = FIRST_SIZE; ; size += size >> 1) {
    const found = await searchAt(spec, size, runs);
    if (found !== undefined || size >= Math.max(spec.tasks, spec.calls)) return found;
  }
}

/** Returns the failure that `path` names, or `undefined` if that run passes now. */
export async function replay(spec: ProgramSearch, path: string): Promise<Found | undefined> {
  const { fc, subject, settings } = spec;
  const [size, calls = '', schedule = ''] = path.split('/');
  let program: Program;
  try {
    program = (await valueAt(fc, programs(spec, Number(size)), settings.seed, calls)) ?? [];
  } catch {
    // The operations have been edited since the path was saved, and fast-check can no longer follow it.
    return undefined;
  }
  const failed = await runnerOf(subject, settings, program)(planOf(schedule));
  return failed.failure === undefined ? undefined : { program, path, failed };
}
