import {
  explore,
  exploreAll,
  type ExploreOptions,
  type Scenario,
  type ScenarioContext,
} from 'millrace/testing';
import { expect } from 'vitest';

/** Returns the error of an exploration that must fail. */
export const rejectionOf = (exploration: Promise<unknown>): Promise<any> =>
  exploration.then(
    () => expect.unreachable('it passed'),
    (error) => error,
  );

export const failureOf = (scenario: Scenario, options?: ExploreOptions) =>
  rejectionOf(explore(scenario, { seed: 1, ...options }));

/** Like `failureOf`, but also checks that the failure's seed and path give the same failure again. */
export async function replayedFailureOf(scenario: Scenario, options?: ExploreOptions) {
  const error = await failureOf(scenario, options);
  const again = await failureOf(scenario, { ...options, seed: error.seed, path: error.path });
  expect(again.message).toBe(error.message);
  return error;
}

/** What the scenario returns in each run, in order. */
export async function resultsOf(scenario: Scenario, options?: ExploreOptions) {
  const results: any[] = [];
  await explore(async (t) => results.push(await scenario(t)), { seed: 1, ...options });
  return results;
}

/** What the scenario returns in the order of a real run. */
export const firstResultOf = async (scenario: Scenario) => (await resultsOf(scenario, { runs: 1 }))[0];

export const outcomesOf = async (scenario: Scenario, options?: ExploreOptions) =>
  new Set((await resultsOf(scenario, options)).map(String));

/** Everything that the scenario can return, as sorted strings. */
export async function everyOutcomeOf(scenario: Scenario) {
  const outcomes = new Set<string>();
  await exploreAll(async (t) => outcomes.add(String(await scenario(t))));
  return [...outcomes].sort();
}

export async function yields(t: Pick<ScenarioContext, 'yield'>, count: number) {
  for (let done = 0; done < count; done++) await t.yield();
}

/** Waits on the global `setTimeout`. */
export const delay = (ms: number) => new Promise<void>((resolve) => setTimeout(resolve, ms));

/** The rows of a failure's timeline that are marked as unusual, without their columns, numbers and call sites. */
export const unusualRows = ({ message }: Error) =>
  message
    .split('\n')
    .filter((line) => line.startsWith(' * '))
    .map((line) => line.replace(/^.*?\d+\. /, '').replace(/ at (\S+ )*\S+:\d+:\d+\)?$/, ''));
