// Checks an ActorMap with two keys under random calls, failures, idle timeouts and stops. The targets of each key log
// what happens to them, and every outcome must match a replay of the calls one by one: see target-log.ts.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { ActorMap, controlOf, supervise } from 'millrace';
import { test } from 'vitest';
import { track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf } from '../support/model-runner.js';
import { abortTime, Gates, release, stopOptions } from '../support/gates.js';
import {
  capacities,
  checkDisposalErrorsDelivered,
  discardsIn,
  type ListTarget,
  TargetLog,
  callFields,
  lifecyclePlans,
} from './target-log.js';
import { type SystemUnderTest, InvariantRunner, stepsOf } from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const keys = fc.constantFrom(0, 0, 0, 1);

const setups = fc.record({
  capacity: capacities,
  idleTimeout: fc.constantFrom(0, 1, 1, 2, 3, undefined),
  lifecyclePlan: fc.tuple(lifecyclePlans, lifecyclePlans),
  endsIdle: fc.boolean(),
});
type Setup = typeof setups extends fc.Arbitrary<infer S> ? S : never;

const commands = [
  command(40, 'post', { key: keys, ...callFields }),
  release,
  command(6, 'stopKey', { key: keys, ...stopOptions }),
  command(1, 'stop', stopOptions),
  // Extra commands that advance the clock, so that calls often land just after an idle timer.
  command(14, 'advance', { ms: fc.constantFrom(1, 1, 2) }),
];

/** With a `backoff`, each target is supervised. */
function actorMapSystem(
  runner: InvariantRunner,
  setup: Setup,
  backoff?: number,
): SystemUnderTest<CommandOf<typeof commands>> {
  const { capacity, idleTimeout } = setup;
  const nested = backoff !== undefined;
  const gates = new Gates();
  const reported: unknown[] = [];
  const onError = (error: unknown) => void reported.push(error);
  const stops: Tracked[] = [];
  /** Each stop of a key can explain one disposal. */
  const unmatchedStops = [0, 0];

  const logs = setup.lifecyclePlan.map((lifecyclePlan, key) => {
    const log: TargetLog = new TargetLog(runner, gates, {
      name: `key ${key}`,
      lifecyclePlan,
      nested,
      crashes: () => nested,
      disposing({ crashed, activeAt }) {
        if (crashed || log.refusing) return;
        // A supervisor rebuilds on its own, which the map does not count as activity.
        const calledAt =
          nested && !log.calls.some(({ ranOn }) => ranOn === log.incarnations.at(-1)) ? -Infinity : activeAt;
        if (performance.now() >= calledAt + (idleTimeout ?? Infinity)) return;
        runner.expect(unmatchedStops[key]!-- > 0, 'a target was disposed before it was idle');
      },
    });
    return log;
  });

  const map = new ActorMap(
    (key: number) => {
      const { build } = logs[key]!;
      if (!nested) return build();
      return supervise(build, { maxRestarts: Infinity, backoff, onError }) as unknown as ListTarget;
    },
    { capacity, idleTimeout, onError },
  );
  const completion = track(map.completion);
  // We get each ref only once, because a ref must keep working when its actor is replaced.
  const refs = logs.map((_, key) => map.get(key));

  const sum = (count: (log: TargetLog) => number) => logs.reduce((total, one) => total + count(one), 0);
  const discards = () =>
    discardsIn(
      reported,
      logs.flatMap(({ failedBuilds }) => failedBuilds),
    );
  const passTime = () => (gates.size > 0 ? gates.releaseAll() : runner.advance(1));

  function stop(options: Parameters<typeof map.stop>[0] & object) {
    for (const log of logs) {
      log.refusing = true;
      log.abortsAt = Math.min(log.abortsAt, abortTime(options));
    }
    const checkEnded = () => runner.expect(!logs.some(({ alive }) => alive), 'a target outlived the map');
    stops.push(track(map.stop(options).finally(checkEnded)));
  }

  function stopKey(key: number, options: Parameters<typeof stop>[0]) {
    const log = logs[key]!;
    const incarnation = log.incarnations.at(-1);
    unmatchedStops[key]!++;
    log.abortsAt = Math.min(log.abortsAt, abortTime(options));
    const checkEnded = () =>
      runner.expect(!incarnation || incarnation.phase === 'over', 'a target outlived the stop of its key');
    stops.push(track(controlOf(refs[key]!).stop(options).finally(checkEnded)));
  }

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'advance') return;
      if (next.kind === 'post') return logs[next.key]!.post(refs[next.key]!, next);
      if (next.kind === 'release') return gates.release(next.which);
      const options = { mode: next.mode, gracePeriod: next.gracePeriod };
      return next.kind === 'stop' ? stop(options) : stopKey(next.key, options);
    },
    checkAfterFlush() {
      for (const log of logs) {
        log.check(reported);
        const backingOff = nested && performance.now() < (log.incarnations.at(-1)?.activeAt ?? 0) + backoff;
        ok(log.busy || backingOff || log.waiting === 0, 'a call waits for nothing');
      }
      if (!nested)
        same(
          map.stats().waiting,
          sum(({ waiting }) => waiting),
        );
    },
    async end() {
      if (setup.endsIdle && idleTimeout !== undefined) {
        await runner.drain(() => map.stats().actors > 0, passTime);
        ok(!logs.some(({ alive }) => alive), 'the map forgot a live target');
      }
      stop({});
      await runner.drain(() => stops.some(({ status }) => status === 'pending'), passTime);
      const { state, actors, running, queued, waiting } = map.stats();
      same([state, actors, running, queued, waiting], ['stopped', 0, 0, 0, 0]);
      // If a build fails and neither an ask nor a tell was waiting for it, the error is reported once.
      const undelivered = logs.flatMap(({ failedBuilds, calls }) =>
        failedBuilds.filter((error) => !calls.some(({ wait }) => wait!.result.error === error)),
      );
      const alone = undelivered.filter((error) => reported.filter((one) => one === error).length === 1);
      const extra = discards() - sum(({ acceptedButNotRun }) => acceptedButNotRun);
      ok(extra >= 0 && extra <= alone.length, 'a tell neither ran nor was reported');
      if (!nested)
        ok(
          undelivered.every((error) => reported.includes(error)),
          "a factory's failure reached nobody",
        );
      const failures = logs.flatMap(({ failedDisposals }) => failedDisposals);
      checkDisposalErrorsDelivered(failures, reported, stops);
      for (const { status, error } of [completion, ...stops])
        ok(status === 'resolved' || failures.includes(error));
    },
  };
}

test('an ActorMap runs the calls of each key in order on one target at a time, across failures and idle stops', async () => {
  await fc.assert(
    fc.asyncProperty(setups, stepsOf(commands), (setup, steps) =>
      InvariantRunner.run(steps, (runner) => actorMapSystem(runner, setup)),
    ),
    settings,
  );
});

test('an ActorMap of supervised targets runs the calls of each key in order on one target at a time, across crashes', async () => {
  await fc.assert(
    fc.asyncProperty(setups, fc.constantFrom(0, 0, 1, 3), stepsOf(commands), (setup, backoff, steps) =>
      InvariantRunner.run(steps, (runner) => actorMapSystem(runner, setup, backoff)),
    ),
    settings,
  );
});
