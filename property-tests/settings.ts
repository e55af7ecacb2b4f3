import type { Parameters } from 'fast-check';

const { PROPERTY_RUNS, PROPERTY_SEED, PROPERTY_PATH } = process.env;

/** What every property passes to fast-check. The defaults are CI's; `npm run test:properties` sets others. */
export const settings = {
  numRuns: Number(PROPERTY_RUNS ?? 200),
  seed: Number(PROPERTY_SEED ?? 1),
  ...(PROPERTY_PATH && { path: PROPERTY_PATH }),
} satisfies Parameters;
