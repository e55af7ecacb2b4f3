// Checks `track`, checkpoints and `route`. A random tree of stages reads a tracked source, and may fail or be left at
// any point. The user's functions record what became of each source item, and `track` must report the same.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { test, vi } from 'vitest';
import { track, useFakeTime } from '../../test/support/async.js';
import { FATAL, TreeRun } from './trees/run.js';
import { fullWindowPlans, hasStage, plans } from './trees/plans.js';
import { InvariantRunner } from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

test.each(Object.entries({ 'any tree of stages': plans, 'a stage with a slow consumer': fullWindowPlans }))(
  'in %s, each tracked item settles once with the right status, and checkpoints, windows and keys keep their limits',
  (_, arbitrary) =>
    fc.assert(
      fc.asyncProperty(arbitrary, (plan) =>
        InvariantRunner.run([], (runner) => {
          const tree = new TreeRun(runner, plan);
          const { tracker } = tree;
          const result = track(
            tree.run().finally(() => {
              runner.expect(tracker.checkpoint === tracker.due, 'the last checkpoint was not delivered');
              const settled = tracker.states.every(({ status }) => status !== undefined);
              runner.expect(settled, 'the run settled before its items');
            }),
          );
          return {
            apply() {},
            checkAfterFlush() {},
            async end() {
              await runner.drain(
                () => result.status === 'pending' || vi.getTimerCount() > 0,
                () => void vi.advanceTimersToNextTimer(),
              );
              ok(
                result.status === 'resolved' ? !tree.failed : tracker.exited && result.error === FATAL,
                result.error,
              );
              ok(
                tracker.states.every(({ status }) => status !== undefined),
                'an item never settled',
              );
              for (const limiter of tree.limiters)
                same(limiter.stats(), { keys: 0, running: 0, waiting: 0, refused: 0 });
              if (tracker.exited || hasStage(plan.branch, 'take')) return;
              same(tracker.states.length, plan.source.length);
              same(tracker.checkpoint, plan.source.length - 1);
            },
          };
        }),
      ),
      settings,
    ),
);
