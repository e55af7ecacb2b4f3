// Checks a Batcher under random calls, aborts and stops. The model is a queue of inputs with their callers, and each
// batch must be the inputs at the head of that queue.
import { deepStrictEqual as same, ok } from 'node:assert';
import { scheduler } from 'node:timers/promises';
import * as fc from 'fast-check';
import { Batcher, StoppedError, type TaskContext } from 'millrace';
import { test } from 'vitest';
import { track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { finishCommand, stopCommand, advanceCommand, RunningTasks } from '../support/task-calls.js';
import { command, type CommandOf } from '../support/model-runner.js';
import { fits, Limiters, specs } from '../support/rate-limiters.js';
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

const setups = fc.record({
  size: fc.integer({ min: 1, max: 4 }),
  maxWait: fc.constantFrom(0, 0, 2, 5),
  maxWeight: fc.constantFrom(Infinity, 3, 5),
  concurrency: fc.constantFrom(1, 1, 2, Infinity),
  capacity: fc.constantFrom(1024, 1024, 3, 0),
  maxWaiting: fc.constantFrom(Infinity, Infinity, 0, 2, 5),
  runTimeout: runTimeouts,
  keyed: fc.boolean(),
  rate: fc.constantFrom('none', 'per batch', 'per input'),
  spec: specs,
});
type Setup = typeof setups extends fc.Arbitrary<infer S> ? S : never;

const commands = [
  command(60, 'call', {
    key: fc.nat(4),
    weight: fc.constantFrom(1, 1, 0, 2, 6),
    /** Whether its own result is an `Error`. */
    bad: fc.constantFrom(false, false, true),
    /** How the batch function behaves if this input is the first of its batch. */
    behaviour: behaviours,
    ...waitLimits,
  }),
  finishCommand(18),
  advanceCommand(12),
  command(2, 'pauseFor', { which: fc.constant(0), ms: fc.constantFrom(1, 3) }),
  stopCommand,
];
type Input = Extract<CommandOf<typeof commands>, { kind: 'call' }> & { result: string | Error };

interface Item {
  readonly input: Input;
  readonly callers: Caller[];
  dueAt: number;
}

interface Batch {
  readonly items: Item[];
  readonly signal: AbortSignal;
  readonly endsAt: number;
  running: boolean;
  aborted: boolean;
  error?: string;
}

const weightOf = (items: Item[]) => items.reduce((sum, { input }) => sum + input.weight, 0);
const callersOf = (items: Item[]) => items.flatMap(({ callers }) => callers);
const hasNoCallers = ({ callers }: Item) => callers.every(({ gaveUp }) => gaveUp);

function createSystem(runner: InvariantRunner, setup: Setup): SystemUnderTest<CommandOf<typeof commands>> {
  const { maxWait, maxWeight, concurrency, capacity, maxWaiting, runTimeout, keyed } = setup;
  const size = Math.min(setup.size, Math.max(1, capacity));
  const limiters = new Limiters(runner, [setup.spec]);
  const rateFor = (count: number) =>
    limiters.rateOf(
      setup.rate === 'none' ? [] : [{ which: 0, weight: setup.rate === 'per input' ? count : 1 }],
    );
  const reported: unknown[] = [];
  const batcher = new Batcher(perform, {
    size: setup.size,
    maxWait,
    concurrency,
    capacity,
    maxWaiting,
    runTimeout,
    ...(maxWeight < Infinity && { maxWeight, weigh: (input: Input) => input.weight }),
    ...(keyed && { key: (input: Input) => input.key }),
    ...(setup.rate === 'per batch' && { rateLimiter: rateFor(1).rate }),
    ...(setup.rate === 'per input' && { rateLimiter: (inputs: Input[]) => rateFor(inputs.length).rate }),
    onError: (error) => void reported.push(error),
  });
  const tasks = new RunningTasks();
  const batches: Batch[] = [];
  let queue: Item[] = [];
  let open: { caller: Caller; late: boolean }[] = [];
  let count = 0;
  let refused = 0;
  let stop: Tracked | undefined;
  let aborting = false;

  const running = () => batches.filter((batch) => batch.running);
  const waiting = () => callersOf(queue).filter(({ gone }) => !gone);
  const mayGoTogether = (items: Item[]) =>
    items.length <= size && (items.length === 1 || weightOf(items) <= maxWeight);
  const isDue = (items: Item[]) =>
    stop !== undefined ||
    items.length >= size ||
    callersOf(items).filter((caller) => !caller.surelyGone).length >= maxWaiting ||
    weightOf(items) >= maxWeight ||
    items[0]!.dueAt <= performance.now();

  /** Takes a batch's items from the queue, and checks that it is the batch that was due. */
  function take(inputs: Input[]) {
    queue = queue.filter(({ callers }) => callers.some((caller) => !caller.surelyGone));
    const items = queue.filter(({ input }) => inputs.includes(input));
    const inOrder = inputs.length > 0 && inputs.every((input, index) => items[index]?.input === input);
    runner.expect(inOrder, 'a batch has an input that is not waiting, or is out of order');
    runner.expect(mayGoTogether(items), 'a batch is too large');
    // If the rate depends on the batch, the batch is formed before it waits for the rate. Inputs may come and go during
    // that wait.
    const planned = setup.rate === 'per input';
    runner.expect(planned || !inOrder || isDue(queue), 'a batch started before it was due');
    const next = queue.find((item) => !items.includes(item) && isWanted(item));
    if (next !== undefined) {
      runner.expect(queue.indexOf(next) > queue.indexOf(items.at(-1)!), 'an input was overtaken');
      const upToNext = queue.slice(0, queue.indexOf(next) + 1);
      runner.expect(planned || !mayGoTogether(upToNext), 'a batch left out an input for which it had room');
    }
    queue = queue.filter((item) => !items.includes(item));
    return items;
  }

  function perform(inputs: Input[], { signal }: TaskContext) {
    runner.expect(running().length < concurrency, 'too many batches run at once');
    const items = take(inputs);
    const { cost } = rateFor(inputs.length);
    limiters.start(cost);
    const endsAt = performance.now() + (runTimeout ?? Infinity);
    const batch: Batch = { items, signal, endsAt, running: true, aborted: false };
    const error = `failure ${batches.push(batch)}`;
    for (const caller of callersOf(items)) Object.assign(caller, { served: true, runEndsAt: endsAt });
    const results = inputs.map(({ result }) => result);
    return tasks.perform(inputs[0]!.behaviour, results, error, (succeeds) => {
      batch.running = false;
      if (!succeeds) batch.error = error;
      limiters.finish(cost);
      for (const { input, callers } of items) {
        const status = succeeds && !input.bad ? 'resolved' : 'rejected';
        for (const caller of callers) caller.due = { status, outcome: succeeds ? input.result : error };
      }
    });
  }

  function join(input: Input, caller: Caller) {
    const wanted = running().filter(({ items }) => items.some(isWanted));
    const live = [...queue.filter(isWanted), ...wanted.flatMap(({ items }) => items)];
    const shared = keyed ? live.find((item) => item.input.key === input.key) : undefined;
    const batch = wanted.find(({ items }) => items.includes(shared!));
    if (batch !== undefined) caller.runEndsAt = batch.endsAt;
    if (shared !== undefined) return void shared.callers.push(caller);
    queue.push({ input, callers: [caller], dueAt: maxWait > 0 ? performance.now() + maxWait : Infinity });
    if (maxWait === 0) void scheduler.yield().then(() => queue.forEach((item) => (item.dueAt = 0)));
  }

  function checkBatches() {
    const undelivered: unknown[] = [];
    for (const { items, signal, aborted, error, running: runs } of batches) {
      const unwanted = items.every(({ callers }) => callers.every((caller) => caller.hasLostInterest));
      same(signal.aborted, aborted || unwanted, "a batch's signal does not show whether it is wanted");
      if (error !== undefined && items.every(hasNoCallers)) undelivered.push(error);
      if (error !== undefined || runs) continue;
      for (const item of items) if (item.input.bad && hasNoCallers(item)) undelivered.push(item.input.result);
    }
    ok(
      reported.length === undelivered.length && undelivered.every((error) => reported.includes(error)),
      'onError',
    );
  }

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'advance') return;
      if (next.kind === 'finish') return tasks.finish(next);
      if (next.kind === 'pauseFor') return limiters.apply(next);
      if (next.kind === 'stop') {
        stop ??= track(batcher.completion);
        track(batcher.stop({ mode: next.mode }));
        if (next.mode === 'drain') return;
        aborting = true;
        queue = [];
        return running().forEach((batch) => (batch.aborted = true));
      }
      const input = { ...next, result: next.bad ? new Error(`input ${count++}`) : `result ${count++}` };
      const [caller, late] = [new Caller(), stop !== undefined];
      open.push({ caller, late });
      caller.call(
        runner,
        next,
        () => late || join(input, caller),
        (limits) => batcher.call(input, limits),
      );
      if (batcher.stats().refused > refused) {
        refused++;
        caller.refuse();
        runner.expect(waiting().length === maxWaiting, 'a call was refused while there was room to wait');
      }
      runner.expect(batcher.stats().waiting <= maxWaiting, 'too many callers are waiting');
    },
    checkAfterFlush() {
      for (const { caller, late } of open)
        caller.check((error) => error instanceof StoppedError && (late || aborting));
      open = open.filter(({ caller }) => isPending(caller.wait));
      queue = queue.filter(isWanted);
      checkBatches();
      limiters.check();

      const longest = queue.filter((_, index) => mayGoTogether(queue.slice(0, index + 1)));
      const mayStart = queue.length > 0 && running().length < concurrency && isDue(queue);
      ok(!mayStart || !fits(rateFor(longest.length).cost), 'a batch waits for no reason');
      const stats = batcher.stats();
      same(
        [stats.running, stats.queued, stats.waiting],
        [running().length, Math.min(capacity, queue.length), waiting().length],
      );
      if (stop) same(stop.status, queue.length + running().length > 0 ? 'pending' : 'resolved');
    },
    end: () =>
      runner.drain(
        () => tasks.size + open.length > 0,
        () => {
          tasks.finishAll();
          return runner.advance(1);
        },
      ),
  };
}

const batchers = fc.asyncProperty(setups, stepsOf(commands), (setup, steps) =>
  InvariantRunner.run(steps, (runner) => createSystem(runner, setup)),
);

test('each input of a Batcher gets its own result once, from a batch that keeps to the limits', () =>
  fc.assert(batchers, withFewerRuns(0.4)));
