export { explore, type ExploreOptions } from './explore.js';
export { exploreAll, type ExploreAllOptions, type ExploreAllResult } from './explore-all.js';
export type { Explorer, Faked, FakeOptions, Scenario, ScenarioContext } from './explorer.js';
export {
  type ArbitraryOf,
  checkLinearizable,
  type LinearizableOptions,
  type LinearizableSpec,
  type Operations,
} from './linearizable/check.js';
export type { ExploreError } from './report/failure.js';
