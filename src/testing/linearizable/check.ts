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
import { checkPath, exploring, settingOf } from '../exploration.js';
import type { ScenarioContext } from '../explorer.js';
import { describeFailure } from '../report/failure.js';
import { Evidence } from './evidence.js';
import { find, PATH, replay } from './hunt.js';
import { attemptOf } from './program.js';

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
  /** How many sets of calls to try, 100 by default. Each runs under 12 schedules. Above 3 tasks or calls, as many of each smaller size come first. */
  runs?: number | undefined;
  /** Fixes the calls and the schedules. By default each check takes a new one. */
  seed?: number | undefined;
  /** With `seed` and the same options, replays one failure, as its error gives them. */
  path?: string | undefined;
  /** The most resumptions and timers in one run, 100,000 by default. */
  maxSteps?: number | undefined;
}

const OPTIONS = ['tasks', 'calls', 'runs', 'seed', 'path', 'maxSteps'];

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

/**
 * Calls an object from several tasks at once, with generated arguments and under many schedules. It fails when the results
 * could not have come from one call at a time, in any order that keeps a call behind those that had returned before it began.
 * Then it shrinks the calls and the schedule, and rejects with an `ExploreError`. It also fails as `explore` does.
 *
 * It rejects with the code `ERR_INCOMPLETE` when so many calls overlap that their results cannot be judged. It needs fast-check.
 */
export async function checkLinearizable<S extends object>(
  spec: LinearizableSpec<S>,
  options?: LinearizableOptions,
): Promise<void> {
  if (typeof spec !== 'object' || spec === null) throw wrongType('spec', 'an object', spec);
  const misplaced = OPTIONS.find((name) => Reflect.get(spec, name) !== undefined);
  if (misplaced !== undefined)
    throw new TypeError(
      `${misplaced} must be in the second argument of checkLinearizable, got it in the first`,
    );
  checkOptions(options);
  const [system, model] = [checkFunction('system', spec.system), checkCallback('model', spec.model)];
  const operations = readOperations(spec.operations);
  const subject = { system, model, methods: operations.map(([method]) => method), evidence: new Evidence() };
  const [tasks, calls] = [checkSize('tasks', options?.tasks), checkSize('calls', options?.calls)];
  const runs = checkCount('runs', orDefault(options?.runs, 100), 1);
  const setting = settingOf(options?.seed, options?.maxSteps);
  const path = options?.path;
  checkPath(path, options?.seed, PATH, '3/4:1/2:3:1');

  await exploring('checkLinearizable', async () => {
    const hunt = { fc: await loadFastCheck(), operations, tasks, calls, subject, setting };
    const found = await (path === undefined ? find(hunt, runs) : replay(hunt, path));
    if (found === undefined) subject.evidence.check(model !== undefined);
    if (found?.failed.failure === undefined) return;
    const finding = { ...found, by: 'checkLinearizable', seed: setting.seed };
    throw await describeFailure(attemptOf(subject, setting, found.program), finding);
  });
}
