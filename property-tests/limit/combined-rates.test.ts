// Checks calls that need several rate limiters at once. Random callers reach a few shared limiters through
// `acquireAll`, `run`, `retry` and a TaskQueue. The log of their starts decides what may be admitted, and what must be
// admitted.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { RateLimiter, retry, type TaskContext, TaskQueue } from 'millrace';
import { test, vi } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { TaskCall, finishCommand, advanceCommand, RunningTasks } from '../support/task-calls.js';
import { command, type CommandOf, type Sequence } from '../support/model-runner.js';
import {
  type Cost,
  explainsRefusal,
  fits,
  isHeldUp,
  isImpossible,
  Limiters,
  ratePlans,
  limiterCommands,
  specs,
} from '../support/rate-limiters.js';
import type { RateSpec } from '../support/rate-model.js';
import {
  type SystemUnderTest,
  isPending,
  waitLimits,
  InvariantRunner,
  stepsOf,
} from '../support/invariant-runner.js';
import { behaviours } from '../support/model-tasks.js';
import { withFewerRuns } from '../support/settings.js';

useFakeTime();

const apis = fc.constantFrom('acquireAll', 'acquireAll', 'run', 'retry', 'queue');

const commands = [
  command(50, 'request', { api: apis, ratePlan: ratePlans, behaviour: behaviours, ...waitLimits }),
  command(6, 'grantThenAbort', { api: apis, ratePlan: ratePlans }),
  finishCommand(12),
  advanceCommand(14),
  ...limiterCommands,
];

type Command = CommandOf<typeof commands>;

/** The commands for a caller that aborts between its grant and its start. That seldom happens by chance. */
const grantThenAbort = ({
  api,
  ratePlan,
}: Extract<Command, { kind: 'grantThenAbort' }>): Sequence<Command> => [
  { kind: 'request', api, ratePlan, behaviour: 'wait', signal: 'own', timeout: undefined },
  { kind: 'flush' },
  ...ratePlan.map(({ which }) => ({ kind: 'refund' as const, which, weight: 5 as const })),
  { kind: 'abortOwn', which: 0 },
];

function createSystem(runner: InvariantRunner, given: RateSpec[]): SystemUnderTest<Command> {
  const limiters = new Limiters(runner, given);
  const queue = new TaskQueue({ concurrency: Infinity });
  const tasks = new RunningTasks();
  let open: { call: TaskCall; cost: Cost; api: string }[] = [];
  let count = 0;

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'advance' || next.kind === 'grantThenAbort') return;
      if (next.kind === 'finish') return tasks.finish(next);
      if (next.kind !== 'request') return limiters.apply(next);

      const { api, ratePlan } = next;
      const { rate, cost } = limiters.rateOf(api === 'run' ? ratePlan.slice(0, 1) : ratePlan);
      const call = new TaskCall(runner, count++, next);
      const task = (context: TaskContext) => {
        limiters.start(cost);
        return call.perform(tasks, context, () => limiters.finish(cost));
      };
      const granted = () => {
        limiters.spend(cost);
        call.state = 'returned';
        return call.value;
      };
      open.push({ call, cost, api });
      call.make(
        ({ signal, timeout }) => {
          if (api === 'acquireAll') return RateLimiter.acquireAll(rate, { signal, timeout }).then(granted);
          if (api === 'queue') return queue.run(task, { signal, timeout, rateLimiter: rate });
          if (api === 'retry') return retry(task, { signal, timeout, attempts: 1, rateLimiter: rate });
          const [limiter, weight] = [...cost][0]!;
          return limiter.real.run(task, { signal, timeout, weight });
        },
        () => api === 'retry' && call.running,
      );
    },
    checkAfterFlush() {
      for (const { call, cost, api } of open) {
        // A retry's caller waits for its attempt, whatever has become of the attempt's signal.
        if (api !== 'retry' || !call.running) call.check((error) => explainsRefusal(cost, error));
      }
      open = open.filter(({ call }) => call.running || isPending(call.wait));
      limiters.check();
      if (!open.some(({ call }) => isPending(call.wait)))
        same(vi.getTimerCount(), 0, 'a timer serves nobody');

      const waiting = open.filter(({ call }) => call.waiting);
      const costs = waiting.map(({ cost }) => cost);
      for (const { cost, api } of waiting) {
        ok(isHeldUp(cost, costs), 'a caller waits for no reason');
        // Of the tasks that use the same limiters, a queue requests capacity for one at a time. So the limiters have
        // not seen the other tasks yet.
        ok(api === 'queue' || !isImpossible(cost), 'a caller waits for what can never be granted');
      }
      if (waiting.some(({ api }) => api === 'queue')) return;
      ok(costs[0] === undefined || !fits(costs[0]), 'the oldest caller waits for a younger one');
      for (const limiter of limiters.all) {
        same(limiter.real.stats().waiting, costs.filter((cost) => cost.has(limiter)).length);
      }
    },
    end: () =>
      runner.drain(
        () => open.length > 0,
        () => {
          tasks.finishAll();
          return runner.advance(1);
        },
      ),
  };
}

const rates = fc.asyncProperty(
  fc.array(specs, { minLength: 1, maxLength: 3 }),
  stepsOf(commands),
  (given, steps) =>
    InvariantRunner.run(
      steps.flatMap((step) => (step.kind === 'grantThenAbort' ? grantThenAbort(step) : [step])),
      (runner) => createSystem(runner, given),
    ),
);

test('calls that use several rate limiters never exceed a limit, spend only if they run, and never deadlock', () =>
  fc.assert(rates, withFewerRuns(0.4)));
