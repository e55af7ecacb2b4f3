// Random trees of stages over a tracked source, with failures and exits at any point.
import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
import { test, vi } from 'vitest';
import { track, useFakeTime } from '../../test/support/async.js';
import { FATAL, Graph } from './trees/run.js';
import { crowdedPlans, hasStage, plans } from './trees/plans.js';
import { Script } from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

test.each(Object.entries({ 'any tree': plans, 'a stage before a slow end': crowdedPlans }))(
  'in %s, each item settles once, rightly and after its parts, and no checkpoint, window or key goes too far',
  (_, arbitrary) =>
    fc.assert(
      fc.asyncProperty(arbitrary, (plan) =>
        Script.play([], (script) => {
          const graph = new Graph(script, plan);
          const { books } = graph;
          const result = track(
            graph.run().finally(() => {
              script.expect(books.checkpoint === books.due, 'the last checkpoint was not delivered');
              const settled = books.accounts.every(({ status }) => status !== undefined);
              script.expect(settled, 'the run settled before its items');
            }),
          );
          return {
            apply() {},
            atRest() {},
            async end() {
              await script.drain(
                () => result.status === 'pending' || vi.getTimerCount() > 0,
                () => void vi.advanceTimersToNextTimer(),
              );
              ok(
                result.status === 'resolved' ? !graph.failed : books.exited && result.error === FATAL,
                result.error,
              );
              ok(
                books.accounts.every(({ status }) => status !== undefined),
                'an item never settled',
              );
              for (const limiter of graph.limiters)
                same(limiter.stats(), { keys: 0, running: 0, waiting: 0, refused: 0 });
              if (books.exited || hasStage(plan.line, 'take')) return;
              same(books.accounts.length, plan.source.length);
              same(books.checkpoint, plan.source.length - 1);
            },
          };
        }),
      ),
      settings,
    ),
);
