// Checks a CircuitBreaker against the model in circuit-breaker-model.ts. The breaker gets random calls of `run`, and
// the attempts of retries that also have a rate limiter. Its state and its refusals must agree with the model's.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import {
  type AttemptContext,
  CircuitBreaker,
  CircuitOpenError,
  retry,
  type TaskContext,
  TimeoutError,
} from 'millrace';
import { test } from 'vitest';
import { useFakeTime } from '../../test/support/async.js';
import { TaskCall, finishCommand, runTimeouts, advanceCommand, RunningTasks } from '../support/task-calls.js';
import { command, type CommandOf, picks } from '../support/model-runner.js';
import { fits, Limiters, specs } from '../support/rate-limiters.js';
import { BreakerModel, type BreakerSpec } from './circuit-breaker-model.js';
import type { RateSpec } from '../support/rate-model.js';
import {
  type SystemUnderTest,
  isPending,
  waitLimits,
  InvariantRunner,
  stepsOf,
  type Wait,
} from '../support/invariant-runner.js';
import { behaviours } from '../support/model-tasks.js';
import { withFewerRuns } from '../support/settings.js';

useFakeTime();

const breakers = fc.record({
  threshold: fc.oneof(
    fc.integer({ min: 1, max: 3 }),
    fc.record({
      ratio: fc.constantFrom(0.3, 0.5, 1),
      within: fc.constantFrom(1, 4, 20),
      minimum: fc.integer({ min: 1, max: 4 }),
    }),
  ),
  cooldown: fc.constantFrom(0, 1, 3, 6),
});

/** Whether `isFailure` returns false for the call's errors. */
const isIgnored = fc.constantFrom(false, false, false, true);

const commands = [
  command(35, 'run', { behaviour: behaviours, isIgnored, runTimeout: runTimeouts, ...waitLimits }),
  finishCommand(20),
  command(18, 'retry', {
    attempts: fc.integer({ min: 1, max: 3 }),
    backoff: fc.constantFrom(0, 1, 4),
    attemptTimeout: fc.constantFrom(undefined, undefined, 2),
    refusesResults: fc.boolean(),
    isIgnored,
    ...waitLimits,
  }),
  command(18, 'finishAttempt', { which: picks, succeeds: fc.boolean() }),
  advanceCommand(12),
];
type Command<K> = Extract<CommandOf<typeof commands>, { kind: K }>;

interface Retry {
  wait?: Wait;
  running: boolean;
  /** How many results its attempts have returned, and how many of those went to `onDrop`. */
  readonly results: { returned: number; dropped: number };
  /** When its next attempt is due. It is `Infinity` once there is to be none. */
  dueAt: number;
  /** Whether the breaker has refused calls at some time since the last flush. */
  mayBeRefused: boolean;
  /** How it must end, if its last attempt has decided that. */
  ending?: { status: string; outcome: unknown };
}

const now = () => performance.now();

function createSystem(
  runner: InvariantRunner,
  spec: BreakerSpec,
  rateSpec: RateSpec,
): SystemUnderTest<CommandOf<typeof commands>> {
  const model = new BreakerModel(spec);
  const changes: string[] = [];
  const breaker = new CircuitBreaker({
    ...spec,
    isFailure: (error) => !ignoredErrors.has(error),
    onChange: (state) => changes.push(state),
  });
  const ignoredErrors = new Set<unknown>();
  const limiters = new Limiters(runner, [rateSpec]);
  const { rate, cost } = limiters.rateOf([{ which: 0, weight: 1 }]);
  const [tasks, attempts] = [new RunningTasks(), new RunningTasks()];
  let runs: { call: TaskCall; refusal: object | undefined }[] = [];
  let retries: Retry[] = [];
  let count = 0;

  const verdictOn = (error: unknown) => ({ failed: !ignoredErrors.has(error), error });
  const verdictOnAbort = (error: unknown) => (error instanceof TimeoutError ? verdictOn(error) : undefined);
  const noteRefusal = () => retries.forEach((one) => (one.mayBeRefused ||= model.refuses));
  function admit() {
    runner.expect(!model.refuses, 'a call got past the breaker');
    const admittedCall = model.admit();
    noteRefusal();
    return admittedCall;
  }

  function run(next: Command<'run'>) {
    const call = new TaskCall(runner, count++, next);
    if (next.isIgnored) ignoredErrors.add(call.error);
    const retryAfter = model.state === 'open' ? model.cooldownLeft : spec.cooldown;
    runs.push({ call, refusal: model.refuses ? { retryAfter, cause: model.lastFailure } : undefined });
    const task = (context: TaskContext) => {
      const admittedCall = admit();
      const { signal } = context;
      runner.allowListenerOn(call.signal);
      signal.addEventListener('abort', () => {
        model.record(admittedCall, verdictOnAbort(signal.reason));
        noteRefusal();
      });
      return call.perform(tasks, context, () => {
        model.record(admittedCall, call.state === 'threw' ? verdictOn(call.error) : { failed: false });
        admittedCall.running = false;
        noteRefusal();
      });
    };
    call.make((options) => breaker.run(task, options));
  }

  function startRetry(next: Command<'retry'>) {
    const { backoff, attemptTimeout, refusesResults } = next;
    const one: Retry = {
      running: false,
      results: { returned: 0, dropped: 0 },
      dueAt: now(),
      mayBeRefused: model.refuses,
    };
    const [value, error] = [`result ${count}`, `failure ${count++}`];
    if (next.isIgnored) ignoredErrors.add(error);
    const task = ({ signal, attempt }: AttemptContext) => {
      runner.expect(!one.running && now() >= one.dueAt, 'an attempt came too soon, or was one too many');
      const admittedCall = admit();
      limiters.start(cost);
      one.running = true;
      // A timeout counts when it passes, and not when the attempt returns.
      signal.addEventListener('abort', () => {
        model.record(admittedCall, verdictOnAbort(signal.reason));
        noteRefusal();
      });
      return attempts.perform('wait', value, error, (succeeds) => {
        const returned = succeeds && !signal.aborted;
        const outcome = signal.aborted ? signal.reason : succeeds ? value : error;
        if (succeeds) one.results.returned++;
        model.record(admittedCall, succeeds ? { failed: refusesResults, error: value } : verdictOn(error));
        admittedCall.running = one.running = false;
        limiters.finish(cost);
        noteRefusal();

        one.dueAt = Infinity;
        if (attempt === next.attempts || (returned && !refusesResults))
          one.ending = { status: returned ? 'resolved' : 'rejected', outcome };
        else if (model.state !== 'open' || model.cooldownLeft <= backoff) one.dueAt = now() + backoff;
      });
    };
    retries.push(one);
    const policy = {
      attempts: next.attempts,
      backoff,
      attemptTimeout,
      retryOnResult: () => refusesResults,
      onDrop: () => one.results.dropped++,
    };
    one.wait = runner.wait(
      next,
      (limits) => {
        runner.allowListenerOn(limits.signal);
        return retry(task, { ...limits, ...policy, breaker, rateLimiter: rate });
      },
      () => one.running,
    );
  }

  function checkRetry({ wait, running, results, dueAt, mayBeRefused, ending }: Retry) {
    const { status, value, error } = wait!.result;
    same(
      results.dropped + Number(status === 'resolved'),
      results.returned,
      'a result was lost, or used twice',
    );
    if (running) return same(status, 'pending');
    if (wait!.gaveUp()) return;
    if (ending) return same({ status, outcome: value ?? error }, ending);
    if (status === 'pending') {
      ok(dueAt < Infinity, 'a retry waits for an attempt that is sure to be refused');
      ok(now() < dueAt || (!fits(cost) && model.state !== 'open'), 'a retry waits for no reason');
    } else {
      ok(error instanceof CircuitOpenError && mayBeRefused, `a retry failed with ${error}`);
      ok(dueAt === Infinity || dueAt <= now(), 'a retry gave up though its backoff outlasts the cooldown');
    }
  }

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'run') run(next);
      else if (next.kind === 'retry') startRetry(next);
      else if (next.kind === 'finish') tasks.finish(next);
      else if (next.kind === 'finishAttempt') attempts.finish(next);
    },
    checkAfterFlush() {
      same([breaker.state, changes], [model.state, model.changes]);
      for (const { call, refusal } of runs) {
        call.check((error) => {
          same({ retryAfter: error.retryAfter, cause: error.cause }, refusal);
          return error instanceof CircuitOpenError;
        });
        ok(!call.waiting, 'a call was neither run nor refused');
      }
      retries.forEach(checkRetry);
      limiters.check();
      runs = runs.filter(({ call }) => call.running);
      retries = retries.filter(({ wait }) => isPending(wait!));
      for (const one of retries) one.mayBeRefused = model.refuses;
    },
    end: () =>
      runner.drain(
        () => runs.length + retries.length > 0,
        () => {
          if (tasks.size > 0) return tasks.finishAll();
          return attempts.size > 0 ? attempts.finish({ which: 0, succeeds: true }) : runner.advance(1);
        },
      ),
  };
}

const FLUSH = { kind: 'flush' } as const;

const circuitBreakers = fc.asyncProperty(breakers, specs, stepsOf(commands), (spec, rate, steps) =>
  InvariantRunner.run(
    // The breaker learns of an attempt's result some microtasks after the attempt ends. The model learns at once, so no
    // command may come in between.
    steps.flatMap((step) => (step.kind === 'finishAttempt' ? [FLUSH, step, FLUSH] : [step])),
    (runner) => createSystem(runner, spec, rate),
  ),
);

test('a CircuitBreaker behaves like its model, both alone and under retry', () =>
  fc.assert(circuitBreakers, withFewerRuns(0.4)));
