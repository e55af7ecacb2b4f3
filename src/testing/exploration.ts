// What `explore`, `exploreAll` and `checkLinearizable` share.
import { checkCount, checkNumber, show, wrongType } from '../core/arguments.js';
import { codedError } from '../core/errors.js';
import { hooks } from '../core/hooks.js';
import { patchModules, startingDate } from './platform/virtual-platform.js';
import type { Setting } from './run/trial.js';

export function settingOf(seed: number | undefined, maxSteps = 100_000): Setting {
  return {
    seed:
      seed === undefined
        ? Math.floor(Math.random() * 2 ** 31)
        : checkNumber('seed', seed, 'an integer', Number.isInteger),
    maxSteps: checkCount('maxSteps', maxSteps, 1),
    epoch: startingDate(),
  };
}

export function checkPath(path: unknown, seed: unknown, form: RegExp, example: string): void {
  if (path === undefined) return;
  if (typeof path !== 'string' || !form.test(path))
    throw wrongType('path', `a string such as "${example}"`, path);
  if (seed === undefined)
    throw new TypeError(`seed must be given with the path ${show(path)}, got undefined`);
}

/** Runs `action`, which makes the runs of one exploration. `name` is the function that the user called. */
export async function exploring<T>(name: string, action: () => Promise<T>): Promise<T> {
  if (hooks.scheduler !== undefined)
    throw codedError('ERR_EXPLORE', `${name} cannot be called inside a scenario`);
  const restore = patchModules();
  try {
    return await action();
  } finally {
    restore();
  }
}
