import { settings } from './settings.js';

/** The settings for a property whose runs are costly, and which therefore gets only `share` of them. */
export const withFewerRuns = (fraction: number) => ({
  ...settings,
  numRuns: Math.ceil(settings.numRuns * fraction),
});
