import { messageOf } from '../../core/arguments.js';
import { MillraceError } from '../../core/errors.js';
import { propertyOf } from '../../core/inspect.js';
import { type ScenarioRunner, failAlike, type ScenarioRun } from '../run/run.js';
import { repeating } from '../search/replay.js';
import { drawShortTable, drawWholeTable } from './table.js';

/**
 * The error with which {@link explore}, {@link exploreAll} and {@link checkLinearizable} reject when a run
 * fails.
 *
 * Its `code` is `ERR_EXPLORE`, and its `cause` is the failure itself, such as your assertion's error. Its
 * message holds a timeline with a column for each task, process and named actor. A `*` marks a delay, fault or
 * choice that the search introduced. A long timeline is cut down to the lines from `t.log`, the crashes, the
 * choices, the rows with a `*`, and the last steps.
 *
 * This is only a type, so it cannot be used with `instanceof`.
 */
export interface ExploreError extends MillraceError {
  /** The seed of the search. Pass it as an option, together with `path`, to replay the failure. */
  readonly seed: number;
  /** Identifies the failing schedule. Pass it as an option, together with `seed`, to replay the failure. */
  readonly path: string;
  /** The whole timeline as text, with no rows left out. It is empty if the failure could not be replayed. */
  readonly timeline: string;
}

export const WHY_IT_DIFFERS =
  'Does the scenario use state from an earlier run, or a clock or a source of chance that is not virtual?';

export interface Finding {
  /** The name of the function that found the failure. */
  readonly by: string;
  readonly failed: ScenarioRun;
  readonly seed: number;
  readonly path: string;
}

/** Runs the failed schedule once more, with a timeline, and builds the error from that run. */
export async function describeFailure(
  runScenario: ScenarioRunner,
  { by, failed, seed, path }: Finding,
): Promise<ExploreError> {
  const { deviations, fingerprint } = failed.scheduler.decisions;
  const replay = await runScenario({
    strategy: repeating(deviations),
    run: failed.plan.run,
    describes: failed,
  });
  // A failed run can leave state behind, such as a held lock, that makes the replay fail for a different reason. The
  // first failure is the real one, and the replay's timeline would not explain it.
  const isRepeated = failAlike(replay, failed);
  const error = (isRepeated ? replay : failed).failure?.error;
  const rows = isRepeated ? replay.timeline?.rows : undefined;
  const lines = [`${by} found a schedule that fails: ${messageOf(error)}`, ''];
  if (rows !== undefined) lines.push(...drawShortTable(rows));
  if (isRepeated && replay.waits.length > 0) lines.push('Waiting then:', ...replay.waits);
  if (replay.failure === undefined) lines.push(`It passed when it was replayed. ${WHY_IT_DIFFERS}`);
  else if (!isRepeated || replay.scheduler.decisions.fingerprint !== fingerprint)
    lines.push(`It behaved differently when it was replayed. ${WHY_IT_DIFFERS}`);
  if (replay.realWork !== undefined && propertyOf(error, 'code') !== 'ERR_REAL_IO') {
    lines.push(
      `The scenario started real I/O or a real timer (${replay.realWork}), which never completes under explore.`,
    );
  }
  const options = `{ seed: ${seed}, path: "${path}" }`;
  lines.push(`Replay it with ${by === 'exploreAll' ? `explore(scenario, ${options})` : options}`);
  const report = new MillraceError(lines.join('\n'), { cause: error });
  // The whole timeline can have 100,000 rows. It is not enumerable, so that a test runner does not print it, and it is
  // drawn only when it is read.
  Object.defineProperty(report, 'timeline', {
    get: () => (rows === undefined ? '' : drawWholeTable(rows).join('\n')),
    configurable: true,
  });
  return Object.assign(report, { code: 'ERR_EXPLORE', seed, path }) as ExploreError;
}
