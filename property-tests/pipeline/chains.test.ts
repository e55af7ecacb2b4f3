// Random chains, over random sources, to random ends. The user's functions check the limits that they run
// under in every property: see pipeline/trial.ts and pipeline/stages.ts.
import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
import { test } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { appetiteOf, boundOf, determinate, nameOf, resultOf, roomIn, shuffles } from './chains/model.js';
import {
  anyEnds,
  chainsOf,
  crowds,
  type Cue,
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
import { ABORTED, FATAL, SOURCE_FAILED, Trial } from './chains/run.js';
import { settings } from '../support/settings.js';

useFakeTime();

interface Plan {
  source: SourcePlan;
  chain: StagePlan[];
  end: EndPlan;
}

const sources = sourcesOf(PULLED, 10);

const build = (trial: Trial, { source, chain }: Plan) =>
  withStages(trial, trial.pipelineOver(sourceFor(trial, source)), chain);

const run = (plan: Plan, cues: Cue[]) =>
  Trial.run(cues, (trial) => runTo(trial, build(trial, plan), plan.end));

test('a chain gives what it gives on an array, however it is paused', async () => {
  const plans = record({ source: sources, chain: chainsOf(4).map(determinate), end: anyEnds });
  await fc.assert(
    fc.asyncProperty(plans, pauses, crowds, async (plan, ...cues) => {
      const { source, chain, end } = plan;
      const { items, fails } = resultOf(source, chain, end);
      const { finished, error, lost } = await run(plan, cues.flat());
      same(error, fails ? SOURCE_FAILED : undefined);
      if (fails && end.kind === 'toArray') return;
      if ([...chain, end].some(shuffles)) same(finished.map(nameOf).sort(), items.map(nameOf).sort());
      else same(finished, items);
      same(lost, []);
    }),
    settings,
  );
});

test('a failure, abort or break at any point accounts for every item and leaves nothing behind', async () => {
  const plans = record({ source: sources, chain: chainsOf(4), end: openEnds });
  await fc.assert(
    fc.asyncProperty(plans, exits, pauses, crowds, async (plan, ...cues) => {
      const { error, exits: taken, lost } = await run(plan, cues.flat());
      same(lost, []);
      const outcomes: unknown[] = [];
      if (taken.has('abort')) outcomes.push(ABORTED);
      if (taken.has('fail')) outcomes.push(FATAL);
      if (plan.source.fails) outcomes.push(SOURCE_FAILED);
      // An abort can come too late, and a failure can lie beyond the last item that is wanted.
      const excused = taken.has('break') || plan.chain.some((stage) => appetiteOf(stage) < Infinity);
      if (excused || !(taken.has('fail') || plan.source.fails)) outcomes.push(undefined);
      ok(outcomes.includes(error), `the run ended with ${String(error)}`);
    }),
    settings,
  );
});

test('no stage holds more than its bound', async () => {
  const plans = record({
    source: sourcesOf(['generator', 'async generator'], 20),
    chain: chainsOf(3),
    end: openEnds,
  });
  await fc.assert(
    fc.asyncProperty(plans, pauses, async (plan, cues) => {
      const { chain, end } = plan;
      // With no stage at all, a pause can still catch the one item that the end has asked for.
      const room = Math.max(1, roomIn([...chain, end]));
      await Trial.run(cues, (trial) => {
        const built = build(trial, plan);
        trial.onRest.push(() => {
          const { inFlight } = trial.ledger;
          ok(inFlight <= room, `${inFlight} items are in flight, with room for ${room}`);
        });
        trial.onBeat.push(() => {
          const { stages } = built.stats();
          for (const [index, stage] of chain.entries())
            trial.script.expect(stages[index + 1]!.held <= boundOf(stage), `${stage.kind} is over its bound`);
        });
        return runTo(trial, built, end);
      });
    }),
    settings,
  );
});

test("a confirmed pause holds a stage's onError too", async () => {
  const plans = record({ source: sources, chain: chainsOf(2), end: openEnds });
  await fc.assert(
    fc.asyncProperty(plans, pauses, async (plan, cues) => {
      await Trial.run(cues, (trial) => {
        trial.handlersAreWork = true;
        return runTo(trial, build(trial, plan), plan.end);
      });
    }),
    settings,
  );
});
