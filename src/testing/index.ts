export { explore, type ExploreError, type ExploreOptions } from './explore.js';
export type { Explorer } from './explorer.js';
