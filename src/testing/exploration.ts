// What `explore`, `exploreAll` and `checkLinearizable` share: their common options, and the set-up around their runs.
import { checkCount, checkNumber, orDefault, show, wrongType } from '../core/arguments.js';
import { codedError } from '../core/errors.js';
import type { Failure } from '../core/failure.js';
import { hooks } from '../core/hooks.js';
import { checkMayStart, type WaitOptions } from '../core/options.js';
import { watchCancellation } from '../core/wait/waiter.js';
import { patchModules, startingDate } from './platform/virtual-platform.js';
import type { ExplorationSettings } from './run/run.js';
import { epochOf } from './search/replay.js';

interface CommonOptions extends WaitOptions {
  readonly seed?: number | undefined;
  readonly path?: string | undefined;
  readonly maxSteps?: number | undefined;
}

export function checkPath(path: unknown, seed: unknown, form: RegExp, example: string): void {
  if (path === undefined) return;
  if (typeof path !== 'string' || !form.test(path))
    throw wrongType('path', `a string such as "${example}"`, path);
  if (seed === undefined)
    throw new TypeError(`seed must be given with the path ${show(path)}, got undefined`);
}

function seedOf(seed: number | undefined): number {
  if (seed === undefined) return Math.floor(Math.random() * 2 ** 31);
  return checkNumber('seed', seed, 'an integer', Number.isInteger);
}

/** Calls `action`, which makes the runs of one exploration. `name` is the function that the user called. */
export async function exploring<T>(
  name: string,
  options: CommonOptions | undefined,
  action: (settings: ExplorationSettings) => Promise<T>,
): Promise<T> {
  let cancellation: Failure | undefined;
  const settings: ExplorationSettings = {
    seed: seedOf(options?.seed),
    maxSteps: checkCount('maxSteps', orDefault(options?.maxSteps, 100_000), 1),
    epoch: epochOf(options?.path) ?? Math.floor(startingDate()),
    // The platform is patched during a run, so a run cannot be abandoned halfway. A cancellation takes effect between
    // two runs.
    throwIfCancelled() {
      if (cancellation !== undefined) throw cancellation.error;
    },
  };
  checkMayStart(options);
  if (hooks.scheduler !== undefined)
    throw codedError('ERR_EXPLORE', `${name} cannot be called inside a scenario`);
  const watcher = watchCancellation({ label: name }, options, (error) => {
    cancellation = { error };
  });
  const restore = patchModules();
  try {
    return await action(settings);
  } finally {
    restore();
    watcher.discard();
  }
}
