import type FastCheck from 'fast-check';
import {
  checkCallback,
  checkCount,
  checkFunction,
  checkNumber,
  checkOptions,
  orDefault,
  wrongType,
} from '../../core/arguments.js';
import { codedError } from '../../core/errors.js';
import { checkPath, inTurn, settingOf } from '../exploration.js';
import type { ScenarioContext } from '../explorer.js';
import { describeFailure } from '../report/failure.js';
import type { Setting, Trial } from '../run/trial.js';
import { pathOf, planOf, resembling } from '../search/replay.js';
import { Search } from '../search/search.js';
import { Shrinker } from '../search/shrink.js';
import type { Call } from './outcome.js';
import { attemptOf, type Program, type Subject } from './program.js';

/** A fast-check arbitrary, by the part that tells its type. So these types compile without fast-check. */
export interface ArbitraryOf<T> {
  /** Only fast-check calls it. */
  generate(...args: never[]): { readonly value_: T };
}

/** For each method to be called, an arbitrary for each argument. */
export type Operations<S> = {
  readonly [K in keyof S]?: NonNullable<S[K]> extends (...args: infer A) => unknown
    ? { readonly [I in keyof A]: ArbitraryOf<A[I]> }
    : never;
};

/** What `checkLinearizable` checks. */
export interface LinearizableSpec<S extends object> {
  /** Builds the object to be tested, for each run. It is disposed afterwards, if it is disposable. */
  system: (t: ScenarioContext) => S | PromiseLike<S>;
  /** Builds an object with the same methods, which is called one call at a time. By default it is `system`. */
  model?: ((t: ScenarioContext) => object) | undefined;
  /** The methods to call, each with an arbitrary for each argument. */
  operations: NoInfer<Operations<S>>;
}

/** Options of `checkLinearizable`. */
export interface LinearizableOptions {
  /** How many tasks call at once, 3 by default. */
  tasks?: number | undefined;
  /** How many calls each task makes, 3 by default. */
  calls?: number | undefined;
  /** How many sets of calls to try, 100 by default. Each runs under 12 schedules. */
  runs?: number | undefined;
  /** Fixes the calls and the schedules. By default each check takes a new one. */
  seed?: number | undefined;
  /** With `seed` and the same options, replays one failure, as its error gives them. */
  path?: string | undefined;
  /** The most resumptions and timers in one run, 100,000 by default. */
  maxSteps?: number | undefined;
}

const SCHEDULES = 12;
/** Fewer calls fail under fewer schedules, and one that is missed leaves the failure larger. */
const SCHEDULES_WHILE_SHRINKING = 60;
/** One call in this many is left out. A failure shrinks by leaving out more. */
const SKIPPED = 12;
/** The calls' path in fast-check, and then the schedule's. */
const PATH = /^\d+(:\d+)*\/\d+(:\d+)*$/;

async function loadFastCheck(): Promise<typeof FastCheck> {
  try {
    return (await import('fast-check')).default;
  } catch (error) {
    const problem = codedError(
      'ERR_MISSING_PEER',
      'checkLinearizable needs fast-check: run `npm install --save-dev fast-check`',
    );
    throw Object.assign(problem, { cause: error });
  }
}

function readOperations(operations: unknown): [string, FastCheck.Arbitrary<unknown>[]][] {
  if (typeof operations !== 'object' || operations === null)
    throw wrongType('operations', 'an object', operations);
  const entries = Object.entries(operations as Record<string, unknown>).filter(
    ([, args]) => args !== undefined,
  );
  if (entries.length === 0) throw new TypeError('operations must name at least one method, got none');
  for (const [method, args] of entries) {
    const valid =
      Array.isArray(args) &&
      args.every((arg: Partial<ArbitraryOf<unknown>> | undefined) => typeof arg?.generate === 'function');
    if (!valid) throw wrongType(`operations.${method}`, 'an array with an arbitrary for each argument', args);
  }
  return entries as [string, FastCheck.Arbitrary<unknown>[]][];
}

const checkSize = (name: string, value: number | undefined): number =>
  checkNumber(
    name,
    orDefault(value, 3),
    'an integer of at least 1',
    (size) => Number.isInteger(size) && size >= 1,
  );

function programs(
  fc: typeof FastCheck,
  operations: ReturnType<typeof readOperations>,
  tasks: number,
  calls: number,
): FastCheck.Arbitrary<Program> {
  const call = fc.oneof(
    ...operations.map(([method, args]) =>
      fc.tuple(...args).map((values): Call => ({ method, args: values })),
    ),
  );
  const times = <T>(count: number, one: FastCheck.Arbitrary<T>): FastCheck.Arbitrary<T[]> =>
    fc.tuple(...Array.from({ length: count }, () => one));
  const task = times(calls, fc.option(call, { freq: SKIPPED })).map((made) =>
    made.flatMap((one) => (one === null ? [] : [{ ...one }])),
  );
  return times(tasks, task).map((made) => made.filter(({ length }) => length > 0));
}

interface Found {
  readonly program: Program;
  readonly failed: Trial;
  /** The path of `program`. */
  readonly calls: string;
}

async function search(
  fc: typeof FastCheck,
  arbitrary: FastCheck.Arbitrary<Program>,
  subject: Subject,
  setting: Setting,
  runs: number,
): Promise<Found | undefined> {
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
  const property = fc.asyncProperty(arbitrary, async (program) => {
    try {
      return misuse !== undefined || (await passes(program));
    } catch (error) {
      misuse = { error };
      return false;
    }
  });
  const result = await fc.check(property, { seed: setting.seed, numRuns: runs });
  if (misuse !== undefined) throw misuse.error;
  if (found === undefined) {
    if (result.failed)
      throw codedError('ERR_EXPLORE', "checkLinearizable was cut short by fast-check's global settings");
    return undefined;
  }
  const failed = await new Shrinker(attemptOf(subject, setting, found.program)).shrink(
    found.failed,
    found.search,
  );
  return { program: found.program, failed, calls: result.counterexamplePath ?? '0' };
}

async function replay(
  fc: typeof FastCheck,
  arbitrary: FastCheck.Arbitrary<Program>,
  subject: Subject,
  setting: Setting,
  path: string,
): Promise<Found> {
  const [calls = '', schedule = ''] = path.split('/');
  const [program = []] = fc.sample(arbitrary, { seed: setting.seed, path: calls, numRuns: 1 });
  return { program, calls, failed: await attemptOf(subject, setting, program)(planOf(schedule)) };
}

/**
 * Calls an object from several tasks at once, with generated arguments and under many schedules. It fails when the results
 * could not have come from one call at a time, in any order that keeps a call behind those that had returned before it began.
 * Then it shrinks the calls and the schedule, and rejects with an `ExploreError`. It also fails as `explore` does.
 *
 * It needs fast-check.
 */
export async function checkLinearizable<S extends object>(
  spec: LinearizableSpec<S>,
  options?: LinearizableOptions,
): Promise<void> {
  if (typeof spec !== 'object' || spec === null) throw wrongType('spec', 'an object', spec);
  checkOptions(options);
  const [system, model] = [checkFunction('system', spec.system), checkCallback('model', spec.model)];
  const operations = readOperations(spec.operations);
  const subject = { system, model, methods: operations.map(([method]) => method) };
  const [tasks, calls] = [checkSize('tasks', options?.tasks), checkSize('calls', options?.calls)];
  const runs = checkCount('runs', orDefault(options?.runs, 100), 1);
  const setting = settingOf(options?.seed, options?.maxSteps);
  const path = options?.path;
  checkPath(path, options?.seed, PATH, '4:1/2:3:1');

  await inTurn('checkLinearizable', async () => {
    const fc = await loadFastCheck();
    const arbitrary = programs(fc, operations, tasks, calls);
    const found = await (path === undefined
      ? search(fc, arbitrary, subject, setting, runs)
      : replay(fc, arbitrary, subject, setting, path));
    if (found?.failed.failure === undefined) return;
    const { program, failed } = found;
    const finding = {
      by: 'checkLinearizable',
      failed,
      seed: setting.seed,
      path: `${found.calls}/${pathOf(failed)}`,
    };
    throw await describeFailure(attemptOf(subject, setting, program), finding);
  });
}
