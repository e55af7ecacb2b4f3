// Checks an ActiveObject against the model in active-object-model.ts. Random asks, tells, aborts and stops are applied
// to both, and their outcomes and statistics must agree after every command.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { ActiveObject } from 'millrace';
import { test } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import {
  command,
  type CommandOf,
  comparableError,
  ModelRunner,
  type Sequence,
  sequencesOf,
  signals,
  type SystemWithModel,
  timeouts,
} from '../support/model-runner.js';
import { ActiveObjectModel } from './active-object-model.js';
import { Call } from '../support/call-model.js';
import { settings } from '../support/settings.js';
import { behaviours, endings, type Task, ModelTasks } from '../support/model-tasks.js';

useFakeTime();

const capacities = fc.constantFrom(0, 0, 1, 1, 2, 3, undefined, Infinity);

const calls = [
  command(30, 'ask', { behaviour: behaviours, signal: signals, timeout: timeouts }),
  command(25, 'tell', { behaviour: behaviours, signal: signals, timeout: timeouts }),
  command(10, 'tryTell', { behaviour: behaviours }),
  command(25, 'finish', { how: endings }),
];
const stop = command(12, 'stop', {
  mode: fc.constantFrom(undefined, undefined, 'drain', 'abort'),
  gracePeriod: fc.constantFrom(undefined, 0, 1, 2, 5, Infinity),
});
type Command = CommandOf<[...typeof calls, typeof stop]>;

function activeObjectWithModel(
  runner: ModelRunner<Command>,
  capacity: number | undefined,
): SystemWithModel<Command> {
  const reported: unknown[] = [];
  const object = new ActiveObject((task: Task, context) => task.run(context), {
    capacity,
    onError: (error) => void reported.push(comparableError(error)),
  });
  const model = new ActiveObjectModel(capacity ?? 1024, runner.clock);
  const tasks = new ModelTasks();
  runner.pair(model.completion, object.completion);

  function apply(next: Command): void {
    switch (next.kind) {
      case 'ask':
      case 'tell': {
        const call = runner.call(next);
        const task = tasks.create(call, next.behaviour, next.kind === 'tell');
        runner.pair(call, object[next.kind](task, call.limits));
        return model.post({ operation: next.kind, work: task.work });
      }
      case 'tryTell': {
        const call = new Call({ timeout: 0 });
        const task = tasks.create(call, next.behaviour);
        model.post({ operation: 'tell', work: task.work });
        return same(object.tryTell(task), call.outcome.status === 'resolved');
      }
      case 'finish':
        return tasks.finish(0, next.how);
      case 'stop': {
        const { mode, gracePeriod } = next;
        const call = new Call();
        runner.pair(call, object.stop({ mode, gracePeriod }));
        return model.stop(call, mode, gracePeriod);
      }
    }
  }

  return {
    apply,
    update: () => model.update(),
    endTick: () => model.endTick(),
    waiting: () => object.stats().waiting,
    check(flushed) {
      ok(tasks.open.length <= 1, 'two handlers run at once');
      const running = model.running ? 1 : 0;
      same(object.stats(), {
        state: model.state,
        running,
        queued: Math.min(model.queue.length, model.room),
        capacity: capacity ?? 1024,
        waiting: model.queue.filter(({ work }) => work.call.pending).length,
        handled: model.started.length - running,
        failed: model.failed,
        dropped: model.dropped,
        refused: 0,
        restarts: 0,
      });
      tasks.check(model.started, flushed);
      same(reported, model.reported);
    },
    async end() {
      const call = new Call();
      runner.pair(call, object[Symbol.asyncDispose]());
      model.stop(call, 'drain', undefined);
      do {
        tasks.finish(0, 'return');
        await runner.flush();
      } while (tasks.open.length > 0);
    },
  };
}

const run = (capacity: number | undefined, sequence: Sequence<Command>) =>
  new ModelRunner<Command>((runner) => activeObjectWithModel(runner, capacity)).run(sequence);

test('a running ActiveObject behaves like its model, and handles its remaining messages when it is disposed', async () => {
  await fc.assert(fc.asyncProperty(capacities, sequencesOf(calls), run), settings);
});

// Stops are kept out of the first part, or nearly every run would stop before it had a backlog.
test('an ActiveObject behaves like its model however it is stopped, and leaves no waiter or timer behind', async () => {
  await fc.assert(
    fc.asyncProperty(
      capacities,
      sequencesOf(calls, 30),
      stop.arbitrary,
      sequencesOf([...calls, stop], 30),
      (capacity, before, firstStop, after) => run(capacity, [...before, firstStop, ...after]),
    ),
    settings,
  );
});

test.each(['return', 'wait'] as const)(
  'an ask still starts if its timeout of 0 comes due in a spent time slice (the handler will %s)',
  (behaviour) =>
    run(0, [
      { kind: 'spendSlice' },
      { kind: 'ask', behaviour, signal: undefined, timeout: 0 },
      { kind: 'advance', ms: 2 },
    ]),
);
