import { beforeEach, expect, it, vi } from 'vitest';
import type * as Jobs from '../../src/core/run/job.js';
import { range, throws } from '../support/async.js';

let jobs: typeof Jobs;
let mayNest: () => boolean;

// The module holds the depth, so each test loads a fresh copy of the module.
beforeEach(async () => {
  vi.resetModules();
  jobs = await import('../../src/core/run/job.js');
  ({ mayNest } = await import('../../src/core/run/stack-depth.js'));
});

const perform = (body: () => unknown) =>
  new jobs.Job({ label: 'owner' }).perform(body, undefined, { returned() {}, threw() {} });

/** How many tasks start one another in one stack. */
function deepestNest() {
  let depth = 0;
  const nest = (): unknown => mayNest() && ++depth < 100 && perform(nest);
  nest();
  return depth;
}

it('lets 32 tasks nest in one stack', () => {
  expect(deepestNest()).toBe(32);
});

it('does not count the tasks that have thrown', () => {
  for (const _ of range(3)) perform(throws('why'));
  expect(deepestNest()).toBe(32);
});
