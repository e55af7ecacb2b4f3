// Checks an AsyncLazy under random gets, resets and disposals, some of them made from its own callbacks. Each run of
// the factory returns or throws its own record, so every result can be traced to the run that produced it.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { AsyncLazy, StoppedError, type TaskContext } from 'millrace';
import { test } from 'vitest';
import { gate, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf } from '../support/model-runner.js';
import {
  type SystemUnderTest,
  isPending,
  type WaitLimitChoices,
  waitLimits,
  InvariantRunner,
  stepsOf,
  type Wait,
} from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';
import { behaviours } from '../support/model-tasks.js';

useFakeTime();

const commands = [
  command(35, 'get', waitLimits),
  command(14, 'reset'),
  command(1, 'dispose'),
  command(30, 'finish', { succeeds: fc.constantFrom(true, true, false) }),
];

/** What a callback does to the AsyncLazy that called it. */
const reentries = fc.constantFrom(...Array(6).fill(undefined), 'get', 'reset') as fc.Arbitrary<Reentry>;
type Reentry = 'get' | 'reset' | undefined;

const plans = fc.record({
  factory: behaviours,
  disposer: behaviours,
  inFactory: reentries,
  onAbort: reentries,
  inDisposer: reentries,
});
type Plan = typeof plans extends fc.Arbitrary<infer P> ? P : never;

const DEFAULT_PLAN: Plan = {
  factory: 'wait',
  disposer: 'wait',
  inFactory: undefined,
  onAbort: undefined,
  inDisposer: undefined,
};
const NO_LIMITS = { signal: undefined, timeout: undefined };

interface Run extends AsyncDisposable {
  phase: 'making' | 'failed' | 'made' | 'disposing' | 'disposed';
  /** How many resets and disposals had been requested when the run began. */
  readonly generation: number;
  readonly signal: AbortSignal;
  disposerThrew?: true;
}

function lazySystem(
  runner: InvariantRunner,
  cacheFailure: boolean,
  plans: Plan[],
): SystemUnderTest<CommandOf<typeof commands>> {
  const lazy = new AsyncLazy(factory, { cacheFailure });
  const runs: Run[] = [];
  const gets: (Wait<Run> & { generation: number })[] = [];
  const invalidations: Wait[] = [];
  /** Ends the factory or the disposer that is in progress. */
  let finish: ((succeeds: boolean) => void) | undefined;
  let generation = 0;
  let disposed = false;

  const isGone = ({ phase }: Run) => phase === 'failed' || phase === 'disposed';

  /** Calls `ended` at the moment that the function returns or throws `run`. */
  function behave(how: Plan['factory'], run: Run, ended: (succeeded: boolean) => void): any {
    const conclude = (succeeds: boolean) => {
      ended(succeeds);
      if (succeeds) return run;
      throw run;
    };
    if (how !== 'wait') return conclude(how === 'return');
    const { promise, open } = gate<boolean>();
    finish = open;
    return promise.then(conclude);
  }

  function factory({ signal }: TaskContext): Run {
    // The plans run out, so that callbacks which call the AsyncLazy again cannot go on for ever.
    const plan = plans[runs.length] ?? DEFAULT_PLAN;
    const last = runs.at(-1);
    runner.expect(runs.every(isGone), 'the factory ran beside an earlier run or its value');
    runner.expect(!disposed, 'the factory ran after the disposal');
    runner.expect(!cacheFailure || last?.generation !== generation, 'a cached failure was forgotten');
    const run: Run = {
      phase: 'making',
      generation,
      signal,
      [Symbol.asyncDispose]() {
        runner.expect(run.phase === 'made', 'a value was disposed twice');
        runner.expect(run.generation < generation, 'the current value was disposed');
        run.phase = 'disposing';
        reenter(plan.inDisposer);
        return behave(plan.disposer, run, (succeeded) => {
          run.phase = 'disposed';
          if (!succeeded) run.disposerThrew = true;
        });
      },
    };
    runs.push(run);
    signal.addEventListener('abort', () => reenter(plan.onAbort));
    reenter(plan.inFactory);
    return behave(plan.factory, run, (succeeded) => (run.phase = succeeded ? 'made' : 'failed'));
  }

  function reenter(how: Reentry) {
    if (how === 'get') get(NO_LIMITS);
    else if (how === 'reset') invalidate('reset');
  }

  function get(limits: WaitLimitChoices) {
    const generationAtCall = generation;
    gets.push({ ...runner.wait(limits, (options) => lazy.get(options)), generation: generationAtCall });
  }

  function invalidate(how: 'reset' | 'dispose') {
    const refused = disposed && how === 'reset';
    const earlier = [...runs];
    generation++;
    disposed ||= how === 'dispose';
    const settled = (threw: boolean) => (error?: any) => {
      if (refused) return runner.expect(error instanceof StoppedError, 'a disposed lazy was reset');
      runner.expect(earlier.every(isGone), `${how} settled before the old value was gone`);
      runner.expect(!threw || error.disposerThrew === true, `${how} was rejected for no reason`);
    };
    invalidations.push(
      runner.wait(NO_LIMITS, () =>
        (how === 'reset' ? lazy.reset() : lazy[Symbol.asyncDispose]()).then(settled(false), settled(true)),
      ),
    );
  }

  const isBusy = () => runs.some(({ phase }) => phase === 'making' || phase === 'disposing');

  return {
    apply(next) {
      if (next.kind === 'get') get(next);
      else if (next.kind === 'finish') finish?.(next.succeeds);
      else invalidate(next.kind);
    },
    checkAfterFlush() {
      for (const run of runs) {
        if (run.generation === generation) ok(!run.signal.aborted, 'a run that is still wanted was aborted');
        else if (run.phase === 'making') ok(run.signal.aborted, 'an unwanted run was not aborted');
        else ok(run.phase !== 'made', 'an old value was not disposed');
      }
      for (const { result, gaveUp, generation: generationAtCall } of gets) {
        if (result.status === 'pending' || gaveUp() || (disposed && result.error instanceof StoppedError))
          continue;
        const run: Run = result.value ?? result.error;
        ok(
          runs.includes(run) && run.generation >= generationAtCall,
          'a get was answered from before a reset',
        );
        same(result.status, run.phase === 'failed' ? 'rejected' : 'resolved');
      }

      const waiting = [...gets, ...invalidations].filter(isPending).length;
      ok(waiting === 0 || isBusy(), 'a caller waits for nothing');
      const last = runs.at(-1);
      const states: Record<string, string> = { making: 'pending', made: 'ready', failed: 'failed' };
      const state = disposed ? 'disposed' : last?.generation === generation ? states[last.phase] : 'idle';
      same(lazy.stats(), { state, waiting });
    },
    async end() {
      invalidate('dispose');
      await runner.drain(isBusy, () => finish?.(true));
      ok(runs.every(isGone), 'a value was never disposed');
    },
  };
}

test('the factory of an AsyncLazy never runs twice at once, and each value is disposed once', async () => {
  await fc.assert(
    fc.asyncProperty(fc.boolean(), fc.array(plans), stepsOf(commands), (cacheFailure, plans, steps) =>
      InvariantRunner.run(steps, (runner) => lazySystem(runner, cacheFailure, plans)),
    ),
    settings,
  );
});
