import type * as FastCheck from 'fast-check';
import {
  checkCallback,
  checkCount,
  checkFunction,
  checkNumber,
  checkOptions,
  orDefault,
  wrongType,
} from '../../core/arguments.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import type { WaitOptions } from '../../core/options.js';
import { checkPath, exploring } from '../exploration.js';
import type { ScenarioContext } from '../explorer.js';
import { describeFailure } from '../report/failure.js';
import { Coverage } from '../search/coverage.js';
import { loadFastCheck } from './fast-check.js';
import { ResultTracker } from './result-tracker.js';
import { find, PATH, replay } from './program-search.js';
import { runnerOf } from './program.js';

/**
 * A fast-check arbitrary, which is a generator of random values of type `T`, such as `fc.integer()`.
 *
 * Only the part that determines `T` is declared, so that millrace's types compile without fast-check
 * installed.
 */
export interface ArbitraryOf<T> {
  /** Produces a value. fast-check calls this method, and your code does not need to. */
  generate(...args: never[]): { readonly value_: T };
}

/**
 * The methods of `S` that {@link checkLinearizable} should call, each with one arbitrary for each argument.
 *
 * For example, `{ add: [fc.nat()], size: [] }` generates calls such as `add(7)` and `size()`.
 */
export type Operations<S> = {
  readonly [K in keyof S]?: NonNullable<S[K]> extends (...args: infer A) => unknown
    ? { readonly [I in keyof A]: ArbitraryOf<A[I]> }
    : never;
};

/** Describes the object that {@link checkLinearizable} tests, and the calls to make on it. */
export interface LinearizableSpec<S extends object> {
  /** Builds a new object to test, for each run. If the object is disposable, it is disposed after the run. */
  system: (t: ScenarioContext) => S | PromiseLike<S>;
  /**
   * Builds a simple object with the same methods, whose results are taken to be correct.
   *
   * The model is only ever called sequentially. Without a model, the system is compared with itself, which
   * finds races but not bugs that also occur with a single caller.
   *
   * @defaultValue `system`
   */
  model?: ((t: ScenarioContext) => object) | undefined;
  /**
   * The methods to call, each with one arbitrary for each argument. Draw keys from a small set, so that calls
   * collide.
   *
   * A call that waits for ever is reported as a deadlock. So list a method such as `tryReceive`, and not
   * `receive`.
   *
   * The same arguments are used in many runs, and a method may change them. Arrays, plain objects, maps,
   * sets, dates and typed arrays are restored for the next run. Instances of other classes are not.
   */
  operations: NoInfer<Operations<S>>;
}

/** The options of {@link checkLinearizable}, which go in its second argument. */
export interface LinearizableOptions extends WaitOptions {
  /**
   * How many tasks call the object concurrently.
   *
   * @defaultValue 3
   */
  tasks?: number | undefined;
  /**
   * The most calls that each task makes, one after another.
   *
   * @defaultValue 3
   */
  calls?: number | undefined;
  /**
   * How many sets of calls to generate. Each set is run under several schedules.
   *
   * If `tasks` or `calls` is above 3, smaller sizes are tried first, with this many sets for each size.
   *
   * @defaultValue 100
   */
  runs?: number | undefined;
  /**
   * An integer that makes the generated calls and the schedules repeatable.
   *
   * @defaultValue a random integer
   */
  seed?: number | undefined;
  /**
   * The `path` of an {@link ExploreError}, to replay that failure first. Pass the error's `seed` too, and keep
   * the other options as they were. If the replay passes, the search goes on with the same seed.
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

const OPTIONS = ['tasks', 'calls', 'runs', 'seed', 'path', 'maxSteps', 'signal', 'timeout'];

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
 * Checks that concurrent calls on an object give results that could have come from one call at a time.
 *
 * It generates calls with fast-check, which you must install, and makes them from several tasks under many
 * schedules. Then it looks for a sequential order of the calls that gives the same results. That order must
 * respect real time: if one call returned before another began, it has to come first.
 *
 * Results are compared by content, which means an object's own fields, its `toJSON`, or the items that it
 * iterates. Private fields and the body of a `Response` are not seen, so return plain data. Errors are
 * compared by `name` and `code`, or by `name` and `message` if they have no code. A result that depends on
 * the time or on `Math.random` cannot be compared.
 *
 * If a call throws a fake's `failure`, or an error with that failure among its causes, the check allows for
 * both possibilities: that the call took effect, and that it did not.
 *
 * @throws An {@link ExploreError}, for a simplified set of calls, if no order explains the results. Its
 * `cause` has the code `ERR_NOT_LINEARIZABLE`. A run can also fail in any of the ways that {@link explore}
 * lists.
 * @throws An error with the code `ERR_INCOMPLETE` if too many calls overlap for their results to be judged.
 * Lower `tasks` or `calls`. This does not happen with the defaults.
 * @throws An error with the code `ERR_MISSING_PEER` if fast-check is not installed.
 * @throws A `TypeError` if there was nothing to compare: either hidden content made all the results of each
 * method look alike, or every call threw and there is no `model`.
 *
 * @example
 * ```ts
 * import * as fc from 'fast-check';
 * import { Mutex } from 'millrace';
 * import { checkLinearizable } from 'millrace/testing';
 *
 * await checkLinearizable({
 *   system(t) {
 *     const mutex = new Mutex();
 *     let total = 0;
 *     return {
 *       add: (amount: number) =>
 *         mutex.run(async () => {
 *           const before = total;
 *           await t.yield();
 *           return (total = before + amount);
 *         }),
 *     };
 *   },
 *   model() {
 *     let total = 0;
 *     return { add: (amount: number) => (total += amount) };
 *   },
 *   operations: { add: [fc.nat(9)] },
 * });
 * console.log('passed'); // → passed
 * ```
 */
export async function checkLinearizable<S extends object>(
  spec: LinearizableSpec<S>,
  options?: LinearizableOptions,
): Promise<void> {
  warnOfMistakes('checkLinearizable', options, 'tasks calls runs seed path maxSteps signal timeout');
  if (typeof spec !== 'object' || spec === null) throw wrongType('spec', 'an object', spec);
  const misplaced = OPTIONS.find((name) => Reflect.get(spec, name) !== undefined);
  if (misplaced !== undefined)
    throw new TypeError(
      `${misplaced} must be in the second argument of checkLinearizable, got it in the first`,
    );
  checkOptions(options);
  const [system, model] = [checkFunction('system', spec.system), checkCallback('model', spec.model)];
  const operations = readOperations(spec.operations);
  const subject = {
    system,
    model,
    methods: operations.map(([method]) => method),
    results: new ResultTracker(),
  };
  const [tasks, calls] = [checkSize('tasks', options?.tasks), checkSize('calls', options?.calls)];
  const runs = checkCount('runs', orDefault(options?.runs, 100), 1);
  const path = options?.path;
  checkPath(path, options?.seed, PATH, '3/4:1/2:3:1');

  await exploring('checkLinearizable', options, async (settings) => {
    const coverage = new Coverage();
    const search = { fc: await loadFastCheck(), operations, tasks, calls, subject, settings, coverage };
    const found = (path === undefined ? undefined : await replay(search, path)) ?? (await find(search, runs));
    if (found === undefined) {
      coverage.throwIfAllSkipped();
      subject.results.check(model !== undefined);
      if (path === undefined) coverage.throwIfNotReached('checkLinearizable');
      return;
    }
    const finding = { ...found, by: 'checkLinearizable', seed: settings.seed };
    throw await describeFailure(runnerOf(subject, settings, found.program), finding);
  });
}
