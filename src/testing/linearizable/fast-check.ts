// Loads fast-check, which is an optional peer, and hides the differences between its versions 4 and 5.
import type * as FastCheck from 'fast-check';
import { codedError } from '../../core/errors.js';

export async function loadFastCheck(): Promise<typeof FastCheck> {
  try {
    return await import('fast-check');
  } catch (error) {
    const problem = codedError(
      'ERR_MISSING_PEER',
      'checkLinearizable needs fast-check: run `npm install --save-dev fast-check`',
    );
    throw Object.assign(problem, { cause: error });
  }
}

/** Runs `property`, and resolves with the details of the run whether or not the property holds. */
export async function checkProperty<T>(
  fc: typeof FastCheck,
  property: FastCheck.IAsyncProperty<T>,
  parameters: FastCheck.Parameters<T>,
): Promise<FastCheck.RunDetails<T>> {
  if (Object.hasOwn(fc, 'check')) return fc.check(property, parameters);
  // Version 5 has no `check`. Its `assert` gives the details to each plugin, and then rejects if the property has failed.
  let details: FastCheck.RunDetails<T> | undefined;
  const keepDetails: FastCheck.Plugin<T> = () => ({
    onAllRunsComplete(given) {
      details = given;
    },
  });
  try {
    await fc.assert(property, { ...parameters, plugins: [keepDetails] });
  } catch (error) {
    if (!details?.failed) throw error;
  }
  return details as FastCheck.RunDetails<T>;
}

/** Resolves with the value that `path` leads to. Version 4's `sample` returns an array, and version 5's a promise. */
export async function valueAt<T>(
  fc: typeof FastCheck,
  arbitrary: FastCheck.Arbitrary<T>,
  seed: number,
  path: string,
): Promise<T | undefined> {
  const [value] = await Promise.resolve(fc.sample(arbitrary, { seed, path, numRuns: 1 }));
  return value;
}
