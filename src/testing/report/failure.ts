import { messageOf } from '../../core/arguments.js';
import { MillraceError } from '../../core/errors.js';
import { propertyOf } from '../../core/inspect.js';
import type { Trial } from '../run/trial.js';
import type { Attempt } from '../search/search.js';
import { repeating } from '../search/replay.js';
import { drawTable } from './table.js';

/**
 * The error with which {@link explore}, {@link exploreAll} and {@link checkLinearizable} reject when a run
 * fails.
 *
 * Its `code` is `ERR_EXPLORE`, and its `cause` is the failure itself, such as your assertion's error. Its
 * message holds a timeline with a column for each task, in which `*` marks a step that was delayed or had an
 * unusual outcome. A long timeline is cut down to the rows around each `*` and the last few rows.
 *
 * This is only a type, so it cannot be used with `instanceof`.
 */
export interface ExploreError extends MillraceError {
  /** The seed of the search. Pass it as an option, together with `path`, to replay the failure. */
  readonly seed: number;
  /** Identifies the failing schedule. Pass it as an option, together with `seed`, to replay the failure. */
  readonly path: string;
}

export const WHY_IT_DIFFERS =
  'Does the scenario use state from an earlier run, or a clock or a source of chance that is not virtual?';

export interface Finding {
  /** The function that found it. */
  readonly by: string;
  readonly failed: Trial;
  readonly seed: number;
  readonly path: string;
}

/** Runs the failed schedule once more, with a timeline, and makes the error of that. */
export async function describeFailure(
  attempt: Attempt,
  { by, failed, seed, path }: Finding,
): Promise<ExploreError> {
  const { deviations, fingerprint } = failed.scheduler.decisions;
  const replay = await attempt({ strategy: repeating(deviations), run: failed.plan.run, describes: failed });
  const error = (replay.failure ?? failed.failure)?.error;
  const lines = [`${by} found a schedule that fails: ${messageOf(error)}`, ''];
  if (replay.failure === undefined) {
    lines.push(`It passed when it was replayed. ${WHY_IT_DIFFERS}`);
  } else if (replay.timeline !== undefined) {
    lines.push(...drawTable(replay.timeline.rows));
    if (replay.waits.length > 0) lines.push('Waiting then:', ...replay.waits);
    if (replay.scheduler.decisions.fingerprint !== fingerprint)
      lines.push(`It behaved differently when it was replayed. ${WHY_IT_DIFFERS}`);
  }
  if (replay.realWork !== undefined && propertyOf(error, 'code') !== 'ERR_REAL_IO') {
    lines.push(
      `The scenario started real I/O or a real timer (${replay.realWork}), which never completes under explore.`,
    );
  }
  const options = `{ seed: ${seed}, path: "${path}" }`;
  lines.push(`Replay it with ${by === 'exploreAll' ? `explore(scenario, ${options})` : options}`);
  return Object.assign(new MillraceError(lines.join('\n'), { cause: error }), {
    code: 'ERR_EXPLORE',
    seed,
    path,
  });
}
