// Checks `scope` under random spawns, resources, failures and cancellations. Tasks and disposers log when they run and
// what they throw, and the scope's result must agree with that log.
import { deepStrictEqual as same, ok, strictEqual } from 'node:assert';
import * as fc from 'fast-check';
import { type Scope, scope, StoppedError, type TaskContext, TimeoutError } from 'millrace';
import { test } from 'vitest';
import { Deadline } from '../../src/core/schedule/deadline.js';
import { gate, track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf, pick, picks } from '../support/model-runner.js';
import { type SystemUnderTest, waitLimits, InvariantRunner, stepsOf } from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';
import { behaviours } from '../support/model-tasks.js';

useFakeTime();

/**
 * A `return` or `throw` task ends at once. Every other task waits for a `finish` command. In addition, `obey` rejects
 * on abort, `fork` spawns a child first, `relay` spawns a child last, `delegate` returns its child's result, and `nest`
 * waits inside a scope of its own.
 */
const taskKinds = fc.oneof(
  { weight: 12, arbitrary: fc.constantFrom('wait', 'wait', 'obey', 'fork', 'relay', 'delegate', 'nest') },
  { weight: 1, arbitrary: fc.constantFrom('return', 'return', 'throw') },
);
type TaskKind = typeof taskKinds extends fc.Arbitrary<infer C> ? C : never;

const setups = fc.record({
  body: taskKinds,
  signal: fc.constantFrom(undefined, undefined, 'own', 1),
  timeout: fc.constantFrom(undefined, undefined, undefined, 0, 3, 10),
  /** What the first function to throw throws. The others throw an `Error` each. */
  firstThrown: fc.constantFrom(new Error('first'), 'first', 0, null, undefined),
});
type Setup = typeof setups extends fc.Arbitrary<infer S> ? S : never;

const commands = [
  command(22, 'spawn', { taskKind: taskKinds }),
  command(12, 'start', { taskKind: taskKinds, ...waitLimits }),
  command(6, 'ready', { which: picks }),
  command(10, 'own', { behaviour: behaviours }),
  command(28, 'finish', { which: picks, succeeds: fc.constantFrom(true, true, false) }),
  command(3, 'finishAll', { succeeds: fc.boolean() }),
  command(1, 'cancel', { reason: fc.constantFrom(undefined, 'cancelled') }),
];

/** Stands in the log for the scope's own `TimeoutError`. */
const TIMED_OUT = Symbol('timed out');

interface Report {
  readonly failures: unknown[];
  readonly suppressed: unknown[];
}

function scopeSystem(
  runner: InvariantRunner,
  setup: Setup,
  report: Report,
): SystemUnderTest<CommandOf<typeof commands>> {
  const { failures, suppressed } = report;
  /** The signals of the tasks that have not returned, the body included. */
  const tasks = new Set<{ signal: AbortSignal }>();
  const gates = new Set<(succeeds: boolean) => void>();
  const readies: (() => void)[] = [];
  const owned: object[] = [];
  const refusals: Tracked[] = [];
  let disposing = 0;
  let cleaning = false;
  let cancelled = false;
  let bodyReturned = false;
  let thrown = 0;
  let s!: Scope;

  const newError = () => (thrown++ === 0 ? setup.firstThrown : new Error(`failure ${thrown}`));

  function fail(error: unknown) {
    if (!failures.includes(error)) failures.push(error);
  }

  function waitForFinish(obeyed?: AbortSignal) {
    const { promise, open, fail: reject } = gate<string>();
    const finish = (succeeds: boolean) => {
      if (gates.delete(finish)) return succeeds ? open('value') : reject(newError());
    };
    gates.add(finish);
    obeyed?.addEventListener('abort', () => gates.delete(finish) && reject(obeyed.reason));
    return promise;
  }

  function act(taskKind: TaskKind, signal: AbortSignal) {
    if (taskKind === 'throw') throw newError();
    if (taskKind === 'return') return 'value';
    if (taskKind === 'fork') void s.spawn(taskOf('wait'));
    if (taskKind === 'relay') return waitForFinish().finally(() => void s.spawn(taskOf('obey')));
    if (taskKind === 'delegate') return s.spawn(taskOf('wait'));
    if (taskKind === 'nest') return scope((inner) => inner.spawn(() => counted(inner.signal)), { signal });
    return waitForFinish(taskKind === 'obey' ? signal : undefined);
  }

  /** A task of an inner scope, whose failure is that scope's to pass on. */
  function counted(signal: AbortSignal) {
    const task = { signal };
    tasks.add(task);
    return waitForFinish().finally(() => tasks.delete(task));
  }

  function taskOf(taskKind: TaskKind, onReturn?: () => void) {
    return ({ signal }: TaskContext) => {
      runner.expect(!cleaning && !s.signal.aborted, 'a task started in a scope that was aborted or ending');
      const task = { signal };
      const returned = () => tasks.delete(task) && onReturn?.();
      const threw = (error: unknown) => {
        tasks.delete(task);
        if (!signal.aborted || error !== signal.reason) fail(error);
      };
      tasks.add(task);
      try {
        const result = act(taskKind, signal);
        // Our handlers are attached just before the scope's own, so that both see failures in the same order.
        if (typeof result === 'string') returned();
        else result.then(returned, threw);
        return result;
      } catch (error) {
        threw(error);
        throw error;
      }
    };
  }

  function own(behaviour: string) {
    const resource = {
      async [Symbol.asyncDispose]() {
        cleaning = true;
        runner.expect(tasks.size + disposing === 0, 'a disposal overlapped a task or another disposal');
        runner.expect(owned.pop() === resource, 'resources were not disposed once each, last first');
        disposing++;
        try {
          if (behaviour === 'throw') throw newError();
          if (behaviour === 'wait') await waitForFinish();
        } catch (error) {
          fail(error);
          throw error;
        } finally {
          disposing--;
        }
      },
    };
    try {
      owned.push(s.own(resource));
    } catch (error) {
      ok(
        error instanceof StoppedError && cleaning && owned.length + disposing === 0,
        'own was refused early',
      );
    }
  }

  // Set ahead of the scope's own listener and timer. An abort counts only until the cleanup begins.
  const limits = runner.limits(setup);
  const giveUp = (reason: unknown) => cleaning || failures.length > 0 || fail(reason);
  const onAbort = () => giveUp(limits.signal?.reason);
  limits.signal?.addEventListener('abort', onAbort);
  // A timeout of 0 that comes due in a spent time slice expires a turn later, so a plain timer would be early.
  const deadline = new Deadline(setup.timeout ?? Infinity, () => giveUp(TIMED_OUT));

  const ended = scope(
    (given) => {
      s = given;
      // With a resource, the start of the cleanup can always be seen.
      own('return');
      return taskOf(setup.body, () => (bodyReturned = true))(s);
    },
    { ...limits, onSuppressed: (error) => suppressed.push(error) },
  );
  const result = track(
    ended.finally(() =>
      runner.expect(tasks.size + disposing + owned.length === 0, 'work outlived its scope'),
    ),
  );

  const finishAll = (succeeds: boolean) => Array.from(gates).forEach((finish) => finish(succeeds));

  return {
    apply(next) {
      switch (next.kind) {
        case 'spawn': {
          // The scope handles a task's failure, so we handle this promise only if the spawn comes too late.
          const spawned = s.spawn(taskOf(next.taskKind));
          if (cleaning) refusals.push(track(spawned));
          return;
        }
        case 'start':
          return void runner.wait(next, (options) =>
            s.start((context) => {
              readies.push(context.ready);
              return taskOf(next.taskKind)(context);
            }, options),
          );
        case 'ready':
          return pick(readies, next.which)?.();
        case 'own':
          return own(next.behaviour);
        case 'finish':
          return pick([...gates], next.which)?.(next.succeeds);
        case 'finishAll':
          return finishAll(next.succeeds);
        case 'cancel':
          cancelled = true;
          return s.cancel(next.reason);
      }
    },
    checkAfterFlush() {
      const followed = result.status !== 'pending' && limits.signal?.aborted === true;
      same(s.signal.aborted, cancelled || failures.length > 0 || followed);
      ok(!s.signal.aborted || [...tasks].every(({ signal }) => signal.aborted), 'a task missed the abort');
      ok(
        refusals.every(({ error }) => error instanceof StoppedError),
        'a late spawn was not refused',
      );
      same(result.status === 'pending', gates.size > 0, 'the scope did not end with its work');
      if (result.status === 'pending') return;
      if (failures.length === 0)
        same(result, { status: 'resolved', value: bodyReturned ? 'value' : undefined });
      else {
        same(result.status, 'rejected');
        strictEqual(result.error instanceof TimeoutError ? TIMED_OUT : result.error, failures[0]);
      }
    },
    async end() {
      await runner.drain(
        () => gates.size > 0,
        () => finishAll(true),
      );
      limits.signal?.removeEventListener('abort', onAbort);
      runner.allowListenerOn(limits.signal);
      deadline.cancel();
    },
  };
}

const scopesWhere = (check: (report: Report) => void) =>
  fc.asyncProperty(setups, stepsOf(commands), async (setup, steps) => {
    const report = { failures: [], suppressed: [] };
    await InvariantRunner.run(steps, (runner) => scopeSystem(runner, setup, report));
    check(report);
  });

test('no task outlives its scope, and the scope rejects with the first failure', async () => {
  await fc.assert(
    scopesWhere(() => {}),
    settings,
  );
});

test('each failure in a scope after the first goes to onSuppressed once', async () => {
  await fc.assert(
    scopesWhere(({ failures, suppressed }) => same(suppressed, failures.slice(1))),
    settings,
  );
});
