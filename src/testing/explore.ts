import type FastCheck from 'fast-check';
import {
  checkCount,
  checkFunction,
  checkNumber,
  checkOptions,
  messageOf,
  show,
  wrongType,
} from '../core/arguments.js';
import { codedError, MillraceError } from '../core/errors.js';
import { ignore } from '../core/failure.js';
import { seam } from '../core/seam.js';
import type { Explorer } from './explorer.js';
import { placeSetbacks, type Schedule, schedules } from './schedule.js';
import { type Scenario, Trial } from './trial.js';

/** Options of `explore`. */
export interface ExploreOptions {
  /** How many schedules to try, 200 by default. The first is the natural order. */
  runs?: number | undefined;
  /** Fixes the schedules. By default each call takes a new one. */
  seed?: number | undefined;
  /** With `seed`, replays one failure, as its error gives them. */
  path?: string | undefined;
  /** The most resumptions and timers in one run, 100,000 by default. */
  maxSteps?: number | undefined;
}

/** What `explore` rejects with when a schedule fails. Its `cause` is the failure itself. */
export interface ExploreError extends MillraceError {
  /** Pass it to `explore` with `path`, to replay the failure. */
  readonly seed: number;
  /** Pass it to `explore` with `seed`. */
  readonly path: string;
}

/** The hooks are global, so explorations take turns. */
let latest: Promise<void> | undefined;

async function loadFastCheck(): Promise<typeof FastCheck> {
  try {
    return (await import('fast-check')).default;
  } catch (error) {
    const problem = codedError(
      'ERR_MISSING_PEER',
      'millrace/testing needs fast-check: run `npm install --save-dev fast-check`',
    );
    throw Object.assign(problem, { cause: error });
  }
}

function readOptions(options: ExploreOptions | undefined): {
  maxSteps: number;
  search: FastCheck.Parameters<[Schedule]>;
} {
  checkOptions(options);
  const { runs = 200, seed, path, maxSteps = 100_000 } = options ?? {};
  const search: FastCheck.Parameters<[Schedule]> = { numRuns: checkCount('runs', runs, 1) };
  if (seed !== undefined) search.seed = checkNumber('seed', seed, 'an integer', Number.isInteger);
  if (path !== undefined) {
    if (typeof path !== 'string' || !/^\d+(:\d+)*$/.test(path))
      throw wrongType('path', 'a string such as "12:3:0"', path);
    if (seed === undefined)
      throw new TypeError(`seed must be given with the path ${show(path)}, got undefined`);
    Object.assign(search, { path, numRuns: 1, endOnFailure: true });
  }
  return { maxSteps: checkCount('maxSteps', maxSteps, 1), search };
}

async function search(scenario: Scenario, options: ReturnType<typeof readOptions>): Promise<void> {
  const fc = await loadFastCheck();
  const natural = await new Trial(new Map(), options.maxSteps, false).run(scenario);
  const attempt = (schedule: Schedule, detailed: boolean): Promise<Trial> =>
    new Trial(placeSetbacks(schedule, natural.scheduler.decisions), options.maxSteps, detailed).run(scenario);

  const NATURAL: Schedule = [];
  let failed = natural;
  const property = fc.asyncProperty(schedules(fc), async (schedule) => {
    const trial = schedule === NATURAL ? natural : await attempt(schedule, false);
    if (trial.failure !== undefined) failed = trial;
    return trial.failure === undefined;
  });
  const result = await fc.check(property, { ...options.search, examples: [[NATURAL]] });
  if (!result.failed) return;
  if (result.counterexample === null)
    throw codedError('ERR_EXPLORE', "explore was cut short by fast-check's global settings");

  const replay = await attempt(result.counterexample[0], true);
  throw describeFailure(replay, failed, result.seed, result.counterexamplePath ?? '0');
}

function describeFailure(replay: Trial, original: Trial, seed: number, path: string): ExploreError {
  const { error } = replay.failure ?? original.failure ?? { error: undefined };
  const lines = [`explore found a schedule that fails: ${messageOf(error)}`, ''];
  if (replay.failure === undefined) {
    lines.push(
      'It passed when it was replayed. Does the scenario use chance, the real clock, or state from an earlier run?',
    );
  } else {
    lines.push(String(replay.trace));
  }
  if (replay.realWork !== undefined && (error as MillraceError | undefined)?.code !== 'ERR_REAL_IO') {
    lines.push(
      `The scenario started real I/O or a real timer (${replay.realWork}), which never completes under explore.`,
    );
  }
  lines.push(`Replay it with { seed: ${seed}, path: "${path}" }`);
  return Object.assign(new MillraceError(lines.join('\n'), { cause: error }), {
    code: 'ERR_EXPLORE',
    seed,
    path,
  });
}

/**
 * Runs `scenario` under many schedules. Each varies the order in which tasks resume from millrace's waits and from
 * `t.yield()`, and millrace's timers run on virtual time. The scenario must build its objects itself, and do no real I/O.
 *
 * It rejects with an `ExploreError` when a run throws, leaves a rejection unhandled, deadlocks, passes `maxSteps`,
 * or ends with a waiter or a timer left. Calls that overlap run one after another. It needs fast-check.
 */
export async function explore(scenario: (t: Explorer) => unknown, options?: ExploreOptions): Promise<void> {
  checkFunction('scenario', scenario);
  const settings = readOptions(options);
  if (seam.scheduler !== undefined)
    throw codedError('ERR_EXPLORE', 'explore cannot be called inside a scenario');
  const result = Promise.resolve(latest).then(() => search(scenario, settings));
  latest = result.catch(ignore);
  await result;
}
