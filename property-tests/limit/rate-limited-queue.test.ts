// Checks a TaskQueue whose tasks have rate limiters of their own, change priority, time out and are cleared. After each
// flush, the outcomes, the order of starts and the use of slots must agree with the models of the limiters.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { PauseTokenSource, StoppedError, type TaskContext, TaskQueue } from 'millrace';
import { test } from 'vitest';
import { track, type Tracked, useFakeTime } from '../../test/support/async.js';
import {
  TaskCall,
  finishCommand,
  runTimeouts,
  stopCommand,
  advanceCommand,
  RunningTasks,
} from '../support/task-calls.js';
import { command, type CommandOf } from '../support/model-runner.js';
import {
  type Cost,
  explainsRefusal,
  isHeldUp,
  Limiters,
  ratePlans,
  limiterCommands,
  specs,
} from '../support/rate-limiters.js';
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

const slots = fc.integer({ min: 1, max: 3 });
const priorities = fc.constantFrom(0, 0, 1, 2);
const ids = fc.nat(2);

const setups = fc.record({
  specs: fc.array(specs, { minLength: 1, maxLength: 3 }),
  own: fc.oneof(
    fc.constant([]),
    ratePlans.map((ratePlan) => ratePlan.slice(0, 1)),
  ),
  concurrency: slots,
  capacity: fc.constantFrom(0, 2, 1024),
});
type Setup = typeof setups extends fc.Arbitrary<infer S> ? S : never;

const commands = [
  command(60, 'submit', {
    operation: fc.constantFrom('run', 'enqueue'),
    ratePlan: fc.option(ratePlans, { nil: [], freq: 3 }),
    priority: priorities,
    id: ids,
    behaviour: behaviours,
    runTimeout: runTimeouts,
    ...waitLimits,
  }),
  finishCommand(22),
  advanceCommand(14),
  command(6, 'setPriority', { id: ids, priority: priorities }),
  command(2, 'clear'),
  command(2, 'resize', { concurrency: slots }),
  command(2, 'pause'),
  command(5, 'resume'),
  stopCommand,
  ...limiterCommands,
];

interface Entry {
  readonly call: TaskCall;
  readonly cost: Cost;
  /** Equal for tasks that wait in the same throttled queue. It is empty for a task with no rate of its own. */
  readonly kind: string;
  readonly id: number;
  priority: number;
  handedOver: boolean;
  /** Whether the task had been submitted by the last flush. */
  wasThereAtLastFlush: boolean;
  mayBeCleared: boolean;
  mustBeCleared: boolean;
}

const nameOf = (error: unknown) => (error instanceof Error ? error.name : String(error));
const byText = (a: string, b: string) => a.localeCompare(b);

function createSystem(runner: InvariantRunner, setup: Setup): SystemUnderTest<CommandOf<typeof commands>> {
  const limiters = new Limiters(runner, setup.specs);
  const own = limiters.rateOf(setup.own);
  const pause = new PauseTokenSource();
  const reported: string[] = [];
  const undelivered: string[] = [];
  const queue = new TaskQueue({
    concurrency: setup.concurrency,
    capacity: setup.capacity,
    rateLimiter: own.rate,
    pause: pause.token,
    onError: (error) => void reported.push(nameOf(error)),
  });
  const tasks = new RunningTasks();
  let open: Entry[] = [];
  let count = 0;
  let [paused, aborting] = [false, false];
  let stop: Tracked | undefined;
  // Since the last flush:
  let mostSlots = setup.concurrency;
  let started: Entry[] = [];
  let reordered = false;

  const running = () => open.filter(({ call }) => call.running).length;
  const waiting = () => open.filter(({ call }) => call.waiting);

  function submit(next: Extract<CommandOf<typeof commands>, { kind: 'submit' }>) {
    const { operation, id, priority } = next;
    const { rate, cost } = limiters.rateOf(next.ratePlan, own.cost);
    const kind = rate.length === 0 ? '' : limiters.all.map((limiter) => cost.has(limiter)).join();
    const call = new TaskCall(runner, count++, next);
    const flags = {
      handedOver: false,
      wasThereAtLastFlush: false,
      mayBeCleared: false,
      mustBeCleared: false,
    };
    const entry: Entry = { call, cost, kind, id, priority, ...flags };
    const task = (context: TaskContext) => {
      runner.expect(running() < mostSlots, 'more tasks run than there are slots');
      runner.expect(!paused || stop !== undefined, 'a task started during a pause');
      runner.expect(!aborting && !entry.mustBeCleared, 'a task started after it was dropped');
      started.push(entry);
      limiters.start(cost);
      return call.perform(tasks, context, () => limiters.finish(cost));
    };
    open.push(entry);
    call.make(
      (limits) => {
        const options = { ...limits, id, priority, rateLimiter: rate };
        if (operation === 'run') return queue.run(task, options);
        return queue.enqueue(task, options).then(({ result }) => {
          entry.handedOver = true;
          return result;
        });
      },
      // The timeout of an `enqueue` ends with its wait for room.
      () => entry.handedOver && !call.signal?.aborted,
    );
  }

  function checkOutcomes() {
    for (const { call, cost, handedOver, mayBeCleared, mustBeCleared } of open) {
      const mayRefuse = (error: unknown) =>
        (error === 'cleared' && mayBeCleared) ||
        (error instanceof StoppedError && stop !== undefined && (aborting || !handedOver)) ||
        explainsRefusal(cost, error);
      call.check(mayRefuse, aborting);
      ok(!call.waiting || !(mustBeCleared || aborting), 'a task that was dropped still waits');
    }
  }

  /** `onError` gets what no caller waits for, but not what the caller itself brought about. */
  function checkReports() {
    const early: string[] = [];
    for (const { call, handedOver } of open) {
      const { status, error } = call.wait.result;
      if (call.state === 'threw' && (handedOver || error !== call.error)) undelivered.push(call.error);
      if (status === 'rejected' && handedOver && error instanceof Error) {
        (call.running ? early : undelivered).push(error.name);
      }
    }
    same(reported.toSorted(byText), [...undelivered, ...early].sort(byText));
  }

  function checkOrder() {
    for (const first of reordered ? [] : started) {
      for (const other of waiting().filter(({ kind }) => kind === first.kind)) {
        const older = open.indexOf(other) < open.indexOf(first);
        const outranks = other.priority === first.priority ? older : other.priority > first.priority;
        ok(!(outranks && (older || other.wasThereAtLastFlush)), 'a task was overtaken by one of its kind');
      }
    }
  }

  function checkSlots() {
    if (paused && stop === undefined) return;
    const costs = waiting().map(({ cost }) => cost);
    const heldUp = waiting().filter(({ cost }) => isHeldUp(cost, costs));
    const throttledQueues = new Set(heldUp.flatMap(({ kind }) => kind || []));
    const full = running() + throttledQueues.size >= queue.concurrency;
    ok(full || heldUp.length === costs.length, 'a slot is idle while a task could start');
  }

  return {
    flushesEachMs: true,
    apply(next) {
      switch (next.kind) {
        case 'advance':
          return;
        case 'submit':
          return submit(next);
        case 'finish':
          return tasks.finish(next);
        case 'setPriority': {
          const named = waiting().filter(({ id }) => id === next.id);
          for (const entry of named) entry.priority = next.priority;
          reordered ||= !runner.isFlushed;
          const found = queue.setPriority(next.id, next.priority);
          return runner.expect(!runner.isFlushed || found === named.length > 0, 'setPriority misreported');
        }
        case 'clear':
          // Between flushes, a task that has not started may have its slot already.
          for (const entry of waiting()) {
            entry.mayBeCleared = true;
            entry.mustBeCleared ||= runner.isFlushed;
          }
          return queue.clear('cleared');
        case 'resize':
          mostSlots = Math.max(mostSlots, next.concurrency);
          return void (queue.concurrency = next.concurrency);
        case 'pause':
          paused = true;
          return void track(pause.pause());
        case 'resume':
          paused = false;
          return pause.resume();
        case 'stop':
          // An abort begins as a drain, which may start what a pause has kept back.
          stop ??= track(queue.completion);
          track(queue.stop({ mode: next.mode }));
          return void (aborting ||= next.mode === 'abort');
        default:
          return limiters.apply(next);
      }
    },
    checkAfterFlush() {
      checkOutcomes();
      checkReports();
      checkOrder();
      checkSlots();
      limiters.check();
      open = open.filter(({ call }) => call.running || isPending(call.wait));
      const stats = queue.stats();
      same([stats.running, stats.queued], [running(), Math.min(setup.capacity, waiting().length)]);
      if (stop) same(stop.status, open.length > 0 ? 'pending' : 'resolved');
      for (const entry of open) entry.wasThereAtLastFlush = true;
      [mostSlots, started, reordered] = [queue.concurrency, [], false];
    },
    end() {
      paused = false;
      pause.resume();
      return runner.drain(
        () => open.length > 0,
        () => {
          tasks.finishAll();
          return runner.advance(1);
        },
      );
    },
  };
}

const queues = fc.asyncProperty(setups, stepsOf(commands), (setup, steps) =>
  InvariantRunner.run(steps, (runner) => createSystem(runner, setup)),
);

const plainTask = { kind: 'submit', operation: 'run', ratePlan: [], priority: 0, id: 0, behaviour: 'wait' };
const ratedTask = { ...plainTask, ratePlan: [{ which: 0, weight: 1 }] };

/** Cases that take hundreds of runs to come up by chance. */
const rareQueues: [any, any][] = [
  // A refund makes room for a task that then finds no slot, and returns its reservation.
  [
    { specs: [{ limit: 1, interval: 1, countFrom: 'finish' }], own: [], concurrency: 2, capacity: 0 },
    [ratedTask, ratedTask, { kind: 'flush' }, { kind: 'refund', which: 0, weight: 1 }, plainTask],
  ],
  // A spent time slice defers a task that has its slot and its rate, and the task's caller aborts meanwhile.
  [
    { specs: [{ limit: 1, interval: 8, countFrom: 'start' }], own: [], concurrency: 2, capacity: 0 },
    [{ kind: 'spendSlice' }, plainTask, { ...ratedTask, signal: 'own' }, { kind: 'abortOwn', which: 0 }],
  ],
];

test('a TaskQueue with rate limiters gives each task one outcome, and leaves no slot idle while a task could start', () =>
  fc.assert(queues, { ...withFewerRuns(0.4), examples: rareQueues }));
