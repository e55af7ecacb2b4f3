// Checks a KeyedLimiter under random calls, pauses and aborts. A log of the starts shows whether the keys take turns,
// and a `RateModel` for each key shows whether a start was allowed.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { KeyedLimiter, OverflowError, StoppedError, type TaskContext } from 'millrace';
import { test, vi } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { TaskCall, finishCommand, runTimeouts, advanceCommand, RunningTasks } from '../support/task-calls.js';
import { command, type CommandOf, type Sequence } from '../support/model-runner.js';
import { specs, weights } from '../support/rate-limiters.js';
import { RateModel, type RateSpec } from '../support/rate-model.js';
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

/** The keys include the values that are easily mistaken for no key at all. */
const KEYS = ['a', undefined, NaN, 0];
const keys = fc.constantFrom(0, 0, 0, 1, 1, 2, 3);
const NO_RATE: RateSpec = { limit: Infinity, interval: 1, burst: undefined, countFrom: 'start' };

const setups = fc.record({
  concurrency: fc.constantFrom(1, 1, 2, Infinity),
  total: fc.constantFrom(1, 1, 2, 3, Infinity),
  maxWaiting: fc.constantFrom(Infinity, Infinity, Infinity, 0, 2),
  rate: fc.option(specs, { nil: undefined, freq: 3 }),
});
type Setup = typeof setups extends fc.Arbitrary<infer S> ? S : never;

const commands = [
  command(60, 'run', {
    key: keys,
    weight: weights,
    behaviour: behaviours,
    runTimeout: runTimeouts,
    ...waitLimits,
  }),
  command(6, 'grantThenAbort', { key: keys }),
  finishCommand(25),
  advanceCommand(12),
  command(4, 'pauseFor', { key: keys, ms: fc.constantFrom(0, 1, 3, 9) }),
  command(1, 'dispose'),
];

interface Entry {
  readonly call: TaskCall;
  readonly key: number;
  readonly weight: number;
  /** Positions in the log of starts: where only `total` still delayed the call, and where the call itself started. */
  readyAt?: number | undefined;
  startedAt?: number;
}

type Command = CommandOf<typeof commands>;

/** A caller that may be given the slot of a task that ends, and leaves before it can start. */
const grantThenAbort = (
  key: Extract<Command, { kind: 'grantThenAbort' }>['key'],
): Sequence<Command | { kind: 'microtasks'; count: 1 }> => [
  {
    kind: 'run',
    key,
    weight: 1,
    behaviour: 'wait',
    signal: 'own',
    timeout: undefined,
    runTimeout: undefined,
  },
  { kind: 'finish', which: 0, succeeds: true },
  { kind: 'microtasks', count: 1 },
  { kind: 'abortOwn', which: 0 },
];

function createSystem(runner: InvariantRunner, setup: Setup): SystemUnderTest<Command> {
  const { concurrency, total, rate, maxWaiting } = setup;
  const limiter = new KeyedLimiter(setup);
  const models = KEYS.map(() => new RateModel(rate ?? NO_RATE));
  const tasks = new RunningTasks();
  const starts: number[] = [];
  const latestStarted = KEYS.map(() => -1);
  const refusals = KEYS.map(() => 0);
  let open: Entry[] = [];
  const wasPaused = new Set<number>();
  let count = 0;
  let disposed = false;

  const of = (key?: number) => open.filter((entry) => key === undefined || entry.key === key);
  const running = (key?: number) => of(key).filter(({ call }) => call.running).length;
  const waiting = (key?: number) => of(key).filter(({ call }) => call.waiting);
  const recovers = (model: RateModel) => !disposed && model.pausedFor + (rate ? model.used : 0) > 0;

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'advance' || next.kind === 'grantThenAbort') return;
      if (next.kind === 'finish') return tasks.finish(next);
      if (next.kind === 'dispose') {
        disposed = true;
        return limiter[Symbol.dispose]();
      }
      const { key } = next;
      const model = models[key]!;
      if (next.kind === 'pauseFor') {
        model.pauseFor(next.ms);
        wasPaused.add(key);
        for (const entry of of(key)) entry.readyAt = undefined;
        return limiter.pauseFor(KEYS[key], next.ms);
      }

      const id = count++;
      const weight = Math.min(next.weight, model.capacity);
      const entry: Entry = { call: new TaskCall(runner, id, next), key, weight };
      const late = disposed;
      const task = (context: TaskContext) => {
        runner.expect(!late, 'a call was admitted after disposal');
        runner.expect(running(key) < concurrency, 'a key has too many tasks');
        runner.expect(running() < total, 'there are too many tasks in all');
        runner.expect(model.start(weight), "a key's rate was broken");
        runner.expect(latestStarted[key]! < id, 'a call was overtaken within its key');
        latestStarted[key] = id;
        entry.startedAt = starts.push(key) - 1;
        return entry.call.perform(tasks, context, () => model.finish(weight));
      };
      open.push(entry);
      entry.call.make((options) => limiter.run(KEYS[key], task, { ...options, weight }));
    },
    checkAfterFlush() {
      for (const { call, key, readyAt, startedAt } of open) {
        const overflowed = maxWaiting < Infinity && call.wait.result.error instanceof OverflowError;
        if (overflowed) refusals[key]!++;
        call.check((error) => overflowed || (disposed && error instanceof StoppedError));
        if (readyAt === undefined || (startedAt === undefined && !call.waiting)) continue;
        const ahead = starts.slice(readyAt, startedAt);
        same(new Set(ahead).size, ahead.length, 'a key had two turns while another waited for one');
      }
      open = open.filter(({ call }) => call.running || isPending(call.wait));
      ok(!disposed || waiting().length === 0, 'a caller waits after disposal');

      // We check this before calling `stats`. That call forgets idle keys too, and would hide a failure to forget them
      // otherwise.
      if (open.length === 0) same(vi.getTimerCount(), Number(models.some(recovers)));
      const known = models.map((model, key) => Number(of(key).length > 0 || recovers(model)));
      for (const [key, model] of models.entries()) {
        const [first] = waiting(key);
        if (first && running(key) < concurrency && model.fits(first.weight)) {
          same(running(), total, 'a call waits for no reason');
          first.readyAt ??= starts.length;
        }
        const expected = { keys: known[key], running: running(key), waiting: waiting(key).length };
        const { refused, ...counts } = limiter.stats(KEYS[key]);
        same(counts, expected);
        // A key's count is lost whenever the key is forgotten, which may have happened between two flushes.
        ok(refused <= known[key]! * refusals[key]!, 'a key counts a refusal that it did not make');
        // A pause can send the admitted calls of a key back to its queue.
        if (!wasPaused.has(key)) ok(expected.waiting <= maxWaiting, 'too many callers wait for a key');
        model.noteFlush();
      }
      const all = { keys: known.filter(Boolean).length, running: running(), waiting: waiting().length };
      same(limiter.stats(), { ...all, refused: refusals.reduce((sum, one) => sum + one) });
    },
    end: () =>
      runner.drain(
        () => open.length > 0 || models.some(recovers),
        () => {
          tasks.finishAll();
          return runner.advance(1);
        },
      ),
  };
}

const keyedLimiters = fc.asyncProperty(setups, stepsOf(commands), (setup, steps) =>
  InvariantRunner.run(
    steps.flatMap((step) => (step.kind === 'grantThenAbort' ? grantThenAbort(step.key) : [step])),
    (runner) => createSystem(runner, setup),
  ),
);

test('each key of a KeyedLimiter stays within its limits, gets its turn, and is forgotten once it is idle', () =>
  fc.assert(keyedLimiters, withFewerRuns(0.4)));
