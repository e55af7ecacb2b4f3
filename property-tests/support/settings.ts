// The number of runs and the seed of every property.
import type { Parameters } from 'fast-check';

const { PROPERTY_RUNS, PROPERTY_SEED, PROPERTY_PATH, MUTATION_TESTING } = process.env;

/** What every property passes to fast-check. The defaults are CI's; `npm run test:properties` sets others. */
export const settings = {
  numRuns: Number(PROPERTY_RUNS ?? 200),
  seed: Number(PROPERTY_SEED ?? 1),
  ...(PROPERTY_PATH && { path: PROPERTY_PATH }),
  // Nobody reads a mutant's counterexample, so it is not shrunk.
  endOnFailure: MUTATION_TESTING !== undefined,
} satisfies Parameters;

/** The settings for a property whose runs are costly, and which therefore gets only a `fraction` of the runs. */
export const withFewerRuns = (fraction: number) => ({
  ...settings,
  numRuns: Math.ceil(settings.numRuns * fraction),
});
