// Checks pipelines that are one chain of stages. A random chain reads a random source, and is paused, aborted or failed
// at random points. Its output must match the model in chains/model.ts, and every item must be accounted for.
//
// In every property, the user's functions also check the limits that they run under: see chains/run.ts and
// chains/stages.ts.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { test } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import {
  inputLimitOf,
  boundOf,
  determinate,
  nameOf,
  resultOf,
  chainBoundOf,
  shuffles,
} from './chains/model.js';
import {
  anyEnds,
  chainsOf,
  spentSlices,
  type Interruption,
  type EndPlan,
  exits,
  openEnds,
  pauses,
  PULLED,
  record,
  type SourcePlan,
  sourcesOf,
  type StagePlan,
} from './chains/plans.js';
import { sourceFor } from './chains/sources.js';
import { runTo, withStages } from './chains/stages.js';
import { ABORTED, FATAL, SOURCE_FAILED, ChainRun } from './chains/run.js';
import { settings } from '../support/settings.js';

useFakeTime();

interface Plan {
  source: SourcePlan;
  chain: StagePlan[];
  end: EndPlan;
}

const sources = sourcesOf(PULLED, 10);

const build = (run: ChainRun, { source, chain }: Plan) =>
  withStages(run, run.pipelineOver(sourceFor(run, source)), chain);

const execute = (plan: Plan, interruptions: Interruption[]) =>
  ChainRun.execute(interruptions, (run) => runTo(run, build(run, plan), plan.end));

test('a pipeline gives the same items as the same operations on an array, however it is paused', async () => {
  const plans = record({ source: sources, chain: chainsOf(4).map(determinate), end: anyEnds });
  await fc.assert(
    fc.asyncProperty(plans, pauses, spentSlices, async (plan, ...interruptions) => {
      const { source, chain, end } = plan;
      const { items, fails } = resultOf(source, chain, end);
      const { finished, error, lost } = await execute(plan, interruptions.flat());
      same(error, fails ? SOURCE_FAILED : undefined);
      if (fails && end.kind === 'toArray') return;
      if ([...chain, end].some(shuffles)) same(finished.map(nameOf).sort(), items.map(nameOf).sort());
      else same(finished, items);
      same(lost, []);
    }),
    settings,
  );
});

test('a pipeline that fails, is aborted or is left at any point accounts for every item and leaves nothing running', async () => {
  const plans = record({ source: sources, chain: chainsOf(4), end: openEnds });
  await fc.assert(
    fc.asyncProperty(plans, exits, pauses, spentSlices, async (plan, ...interruptions) => {
      const { error, exits: taken, lost } = await execute(plan, interruptions.flat());
      same(lost, []);
      const outcomes: unknown[] = [];
      if (taken.has('abort')) outcomes.push(ABORTED);
      if (taken.has('fail')) outcomes.push(FATAL);
      if (plan.source.fails) outcomes.push(SOURCE_FAILED);
      // An abort can come too late, and a failure can lie beyond the last item that is wanted.
      const excused = taken.has('break') || plan.chain.some((stage) => inputLimitOf(stage) < Infinity);
      if (excused || !(taken.has('fail') || plan.source.fails)) outcomes.push(undefined);
      ok(outcomes.includes(error), `the run ended with ${String(error)}`);
    }),
    settings,
  );
});

test('no stage holds more items than its documented bound', async () => {
  const plans = record({
    source: sourcesOf(['generator', 'async generator'], 20),
    chain: chainsOf(3),
    end: openEnds,
  });
  await fc.assert(
    fc.asyncProperty(plans, pauses, async (plan, interruptions) => {
      const { chain, end } = plan;
      // With no stage at all, a pause can still catch the one item that the end has asked for.
      const bound = Math.max(1, chainBoundOf([...chain, end]));
      await ChainRun.execute(interruptions, (run) => {
        const built = build(run, plan);
        run.onFlush.push(() => {
          const { inFlight } = run.tracker;
          ok(inFlight <= bound, `${inFlight} items are in flight, with room for ${bound}`);
        });
        run.onMark.push(() => {
          const { stages } = built.stats();
          for (const [index, stage] of chain.entries())
            run.runner.expect(stages[index + 1]!.held <= boundOf(stage), `${stage.kind} is over its bound`);
        });
        return runTo(run, built, end);
      });
    }),
    settings,
  );
});

test("a stage's onError does not run during a confirmed pause", async () => {
  const plans = record({ source: sources, chain: chainsOf(2), end: openEnds });
  await fc.assert(
    fc.asyncProperty(plans, pauses, async (plan, interruptions) => {
      await ChainRun.execute(interruptions, (run) => {
        run.handlersAreWork = true;
        return runTo(run, build(run, plan), plan.end);
      });
    }),
    settings,
  );
});
