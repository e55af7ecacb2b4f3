// Checks a SingleFlight under random calls, aborts and timeouts. In the model, each key has at most one run, and a
// queue of the callers that wait for the next run.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { SingleFlight, type TaskContext } from 'millrace';
import { test } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { finishCommand, advanceCommand, RunningTasks } from '../support/task-calls.js';
import { command, type CommandOf } from '../support/model-runner.js';
import {
  type SystemUnderTest,
  isPending,
  waitLimits,
  InvariantRunner,
  stepsOf,
} from '../support/invariant-runner.js';
import { behaviours } from '../support/model-tasks.js';
import { withFewerRuns } from '../support/settings.js';
import { Caller, isWanted, runTimeouts } from './caller-model.js';

useFakeTime();

const KEYS = ['a', undefined, NaN];

const commands = [
  command(45, 'run', { key: fc.constantFrom(0, 0, 0, 1, 2), behaviour: behaviours, ...waitLimits }),
  finishCommand(15),
  advanceCommand(8),
];

interface Run {
  readonly key: number;
  readonly callers: Caller[];
  readonly signal: AbortSignal;
  readonly endsAt: number;
  running: boolean;
  error?: string;
}

function createSystem(
  runner: InvariantRunner,
  runTimeout: number | undefined,
): SystemUnderTest<CommandOf<typeof commands>> {
  const reported: unknown[] = [];
  const flights = new SingleFlight({ runTimeout, onError: (error) => void reported.push(error) });
  const tasks = new RunningTasks();
  const queues = KEYS.map((): Caller[] => []);
  const runs: Run[] = [];
  let open: Caller[] = [];
  let count = 0;

  const runOf = (key: number) => runs.find((run) => run.key === key && run.running);

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'advance') return;
      if (next.kind === 'finish') return tasks.finish(next);
      const { key } = next;
      const [value, error] = [`result ${count}`, `failure ${count++}`];
      const caller = new Caller();
      const task = ({ signal }: TaskContext) => {
        const callers = queues[key]!.splice(0).filter((one) => !one.gone);
        runner.expect(runOf(key) === undefined, 'two tasks of one key overlap');
        runner.expect(callers[0] === caller, 'the task is not that of the first caller in line');
        const endsAt = performance.now() + (runTimeout ?? Infinity);
        for (const one of callers) Object.assign(one, { served: true, runEndsAt: endsAt });
        const run: Run = { key, callers, signal, endsAt, running: true };
        runs.push(run);
        return tasks.perform(next.behaviour, value, error, (succeeds) => {
          run.running = false;
          if (!succeeds) run.error = error;
          for (const one of callers)
            one.due = succeeds
              ? { status: 'resolved', outcome: value }
              : { status: 'rejected', outcome: error };
        });
      };
      const join = () => {
        const run = runOf(key);
        if (run === undefined || !isWanted(run)) return void queues[key]!.push(caller);
        run.callers.push(caller);
        caller.runEndsAt = run.endsAt;
      };
      open.push(caller);
      caller.call(runner, next, join, (limits) => flights.run(KEYS[key], task, limits));
    },
    checkAfterFlush() {
      for (const caller of open) caller.check();
      open = open.filter(({ wait }) => isPending(wait));
      for (const [key, callers] of queues.entries()) {
        ok(!isWanted({ callers }) || runOf(key), 'a caller waits while its key is free');
      }
      for (const { signal, callers } of runs) {
        const unwanted = callers.every((caller) => caller.hasLostInterest);
        same(signal.aborted, unwanted, "a task's signal does not show whether it is wanted");
      }
      const undelivered = runs.flatMap(({ callers, error }) =>
        error && callers.every(({ gaveUp }) => gaveUp) ? [error] : [],
      );
      same([reported.length, new Set(reported)], [undelivered.length, new Set(undelivered)]);
      same(flights.stats(), { running: tasks.size, waiting: open.length });
    },
    end: () =>
      runner.drain(
        () => tasks.size + open.length > 0,
        () => tasks.finishAll(),
      ),
  };
}

const singleFlights = fc.asyncProperty(runTimeouts, stepsOf(commands), (runTimeout, steps) =>
  InvariantRunner.run(steps, (runner) => createSystem(runner, runTimeout)),
);

test('the callers of a SingleFlight key share one run, which is aborted when the last caller has left', () =>
  fc.assert(singleFlights, withFewerRuns(0.25)));
