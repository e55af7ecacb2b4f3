// Generates sets of calls, small ones first, and shrinks one that fails.
import type FastCheck from 'fast-check';
import { codedError } from '../../core/errors.js';
import { propertyOf } from '../../core/inspect.js';
import type { Setting, Trial } from '../run/trial.js';
import { pathOf, planOf, resembling } from '../search/replay.js';
import { Search } from '../search/search.js';
import { Shrinker } from '../search/shrink.js';
import type { Call } from './outcome.js';
import { attemptOf, type Program, type Subject } from './program.js';

const SCHEDULES = 12;
/** Fewer calls fail under fewer schedules, and one that is missed leaves the failure larger. */
const SCHEDULES_WHILE_SHRINKING = 60;
/** One call in this many is left out. A failure shrinks by leaving out more. */
const SKIPPED = 12;
/** The most tasks, and calls for each, of the first sets. Most bugs show in these, which cost little to judge. */
const FIRST_SIZE = 3;

/** The size, the calls' path in fast-check, and then the schedule's. */
export const PATH = /^\d+\/\d+(:\d+)*\/\d+(:\d+)*$/;

export interface Hunt {
  readonly fc: typeof FastCheck;
  readonly operations: readonly [string, FastCheck.Arbitrary<unknown>[]][];
  readonly tasks: number;
  readonly calls: number;
  readonly subject: Subject;
  readonly setting: Setting;
}

export interface Found {
  readonly program: Program;
  readonly failed: Trial;
  readonly path: string;
}

function programs({ fc, operations, tasks, calls }: Hunt, size: number): FastCheck.Arbitrary<Program> {
  const call = fc.oneof(
    ...operations.map(([method, args]) =>
      fc.tuple(...args).map((values): Call => ({ method, args: values })),
    ),
  );
  const times = <T>(count: number, one: FastCheck.Arbitrary<T>): FastCheck.Arbitrary<T[]> =>
    fc.tuple(...Array.from({ length: count }, () => one));
  const task = times(Math.min(calls, size), fc.option(call, { freq: SKIPPED })).map((made) =>
    made.flatMap((one) => (one === null ? [] : [{ ...one }])),
  );
  return times(Math.min(tasks, size), task).map((made) => made.filter(({ length }) => length > 0));
}

/** A smaller failure is not worth losing the one in hand for, so results that are too hard to judge give `instead`. */
const orElse =
  <T>(instead: T) =>
  (error: unknown): T => {
    if (propertyOf(error, 'code') === 'ERR_INCOMPLETE') return instead;
    throw error;
  };

async function searchAt(hunt: Hunt, size: number, runs: number): Promise<Found | undefined> {
  const { fc, subject, setting } = hunt;
  let found: { program: Program; failed: Trial; search: Search } | undefined;
  let misuse: { error: unknown } | undefined;
  let tried = 0;
  async function passes(program: Program): Promise<boolean> {
    const attempt = attemptOf(subject, setting, program);
    const search = new Search(attempt, setting, tried++);
    const { plan, scheduler } = found?.failed ?? {};
    const alike =
      plan &&
      scheduler &&
      (await attempt({ strategy: resembling(scheduler.decisions.deviations), run: plan.run }));
    const failed = alike?.failure ? alike : await search.find(found ? SCHEDULES_WHILE_SHRINKING : SCHEDULES);
    if (failed !== undefined) found = { program, failed, search };
    return failed === undefined;
  }
  const property = fc.asyncProperty(programs(hunt, size), async (program) => {
    try {
      return misuse !== undefined || (await (found ? passes(program).catch(orElse(true)) : passes(program)));
    } catch (error) {
      misuse = { error };
      return true;
    }
  });
  const result = await fc.check(property, { seed: setting.seed, numRuns: runs });
  if (misuse !== undefined) throw misuse.error;
  if (found === undefined) {
    if (result.failed)
      throw codedError('ERR_EXPLORE', "checkLinearizable was cut short by fast-check's global settings");
    return undefined;
  }
  const failed = await new Shrinker(attemptOf(subject, setting, found.program))
    .shrink(found.failed, found.search)
    .catch(orElse(found.failed));
  return {
    program: found.program,
    failed,
    path: `${size}/${result.counterexamplePath ?? 0}/${pathOf(failed)}`,
  };
}

export async function find(hunt: Hunt, runs: number): Promise<Found | undefined> {
  for (let size = FIRST_SIZE; ; size += size >> 1) {
    const found = await searchAt(hunt, size, runs);
    if (found !== undefined || size >= Math.max(hunt.tasks, hunt.calls)) return found;
  }
}

export async function replay(hunt: Hunt, path: string): Promise<Found> {
  const { fc, subject, setting } = hunt;
  const [size, calls = '', schedule = ''] = path.split('/');
  const [program = []] = fc.sample(programs(hunt, Number(size)), {
    seed: setting.seed,
    path: calls,
    numRuns: 1,
  });
  return { program, path, failed: await attemptOf(subject, setting, program)(planOf(schedule)) };
}
