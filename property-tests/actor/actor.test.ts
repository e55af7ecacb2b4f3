// Checks `actor` and `supervise` under random calls, failures and stops. The targets log what happens to them, and
// every outcome must match a replay of the calls one by one: see target-log.ts.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { actor, type ActorRef, controlOf, supervise } from 'millrace';
import { test } from 'vitest';
import { track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf } from '../support/model-runner.js';
import { abortTime, callPlans, Gates, release, stopOptions } from '../support/gates.js';
import {
  capacities,
  checkDisposalErrorsDelivered,
  discardsIn,
  type ListTarget,
  TargetLog,
  callFields,
  type LifecyclePlan,
  lifecyclePlans,
} from './target-log.js';
import { type SystemUnderTest, InvariantRunner, stepsOf } from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const commands = [command(50, 'post', callFields), release, command(2, 'stop', stopOptions)];
type Command = CommandOf<typeof commands>;

interface Fixture {
  readonly ref: ActorRef<ListTarget>;
  readonly log: TargetLog;
  readonly gates: Gates;
  readonly reported: unknown[];
  /** Whether calls may wait while no code of the user's is in progress. */
  readonly backingOff?: () => boolean;
  readonly atEnd: (completion: Tracked, stops: Tracked[]) => void;
}

function actorSystem(runner: InvariantRunner, fixture: Fixture): SystemUnderTest<Command> {
  const { ref, log, gates, reported } = fixture;
  const control = controlOf(ref);
  const completion = track(control.completion);
  const stops: Tracked[] = [];

  function stop(options: Parameters<typeof control.stop>[0] & object) {
    log.refusing = true;
    log.abortsAt = Math.min(log.abortsAt, abortTime(options));
    const checkEnded = () => runner.expect(!log.alive, 'a stop settled before the target was gone');
    stops.push(track(control.stop(options).finally(checkEnded)));
  }

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'post') log.post(ref, next);
      else if (next.kind === 'release') gates.release(next.which);
      else stop({ mode: next.mode, gracePeriod: next.gracePeriod });
    },
    checkAfterFlush() {
      log.check(reported);
      const { waiting, dropped, queued, capacity } = control.stats();
      same([waiting, dropped], [log.waiting, discardsIn(reported, [])]);
      ok(queued <= capacity && log.acceptedButNotRun - dropped <= capacity, 'the mailbox is overfull');
      if (log.busy || fixture.backingOff?.()) return;
      same([waiting, log.acceptedButNotRun], [0, dropped], 'a call waits for nothing');
    },
    async end() {
      stop({});
      await runner.drain(
        () => stops.some(({ status }) => status === 'pending'),
        () => (gates.size > 0 ? gates.releaseAll() : runner.advance(1)),
      );
      same(control.stats().state, 'stopped');
      fixture.atEnd(completion, stops);
    },
  };
}

test('concurrent calls on an actor give the results of the same calls made one by one', async () => {
  await fc.assert(
    fc.asyncProperty(capacities, callPlans, stepsOf(commands), (capacity, disposal, steps) =>
      InvariantRunner.run(steps, (runner) => {
        const gates = new Gates();
        const reported: unknown[] = [];
        const log = new TargetLog(runner, gates, {
          name: 'actor',
          lifecyclePlan: { builds: [], disposals: [disposal] },
          disposing: () => runner.expect(log.refusing, 'the target was disposed with no stop'),
        });
        const ref = actor(log.build() as ListTarget, { capacity, onError: (error) => reported.push(error) });
        const atEnd = (completion: Tracked, stops: Tracked[]) => {
          const [error] = log.failedDisposals;
          const outcome = error ? { status: 'rejected', error } : { status: 'resolved', value: undefined };
          same([completion, stops[0]], [outcome, outcome]);
        };
        return actorSystem(runner, { ref, log, gates, reported, atEnd });
      }),
    ),
    settings,
  );
});

const policies = fc.record({
  capacity: capacities,
  maxRestarts: fc.constantFrom(0, 1, 3, Infinity, Infinity),
  within: fc.constantFrom(2, 5, Infinity),
  backoff: fc.constantFrom(0, 0, 1, 3),
  restartsSelectively: fc.boolean(),
});
type Policy = typeof policies extends fc.Arbitrary<infer P> ? P : never;

function supervised(
  runner: InvariantRunner,
  { restartsSelectively, ...policy }: Policy,
  lifecyclePlan: LifecyclePlan,
): Fixture {
  const gates = new Gates();
  const reported: unknown[] = [];
  const restarts: number[] = [];
  let fatal: string | undefined;

  const restartOn = (error: unknown) => !restartsSelectively || !/call \d*[02468] /.test(error as string);
  const backingOff = () =>
    !log.alive && performance.now() < (log.incarnations.at(-1)?.activeAt ?? -Infinity) + policy.backoff;

  const log: TargetLog = new TargetLog(runner, gates, {
    name: 'supervised',
    lifecyclePlan,
    crashes(error) {
      if (!restartOn(error)) return false;
      const now = performance.now();
      if (restarts.filter((time) => now - time < policy.within).length < policy.maxRestarts)
        restarts.push(now);
      else [fatal, log.abortsAt] = [error, -Infinity];
      return true;
    },
    building() {
      runner.expect(fatal === undefined, 'a target was built past the restart limit');
      runner.expect(!backingOff(), 'a target was built during the backoff');
    },
    disposing: ({ crashed }) => runner.expect(crashed || log.refusing, 'a sound target was disposed'),
  });

  return {
    ref: supervise(log.build, { ...policy, restartOn, onError: (error) => reported.push(error) }),
    log,
    gates,
    reported,
    backingOff,
    atEnd({ status, error }) {
      if (fatal !== undefined) same([status, error], ['rejected', fatal]);
      else ok(status === 'resolved' || log.failedDisposals.includes(error), 'the supervisor gave up early');
    },
  };
}

test('a supervised actor runs calls in order across crashes, and gives up exactly at its restart limit', async () => {
  await fc.assert(
    fc.asyncProperty(policies, lifecyclePlans, stepsOf(commands), (policy, lifecyclePlan, steps) =>
      InvariantRunner.run(steps, (runner) => actorSystem(runner, supervised(runner, policy, lifecyclePlan))),
    ),
    settings,
  );
});

test("a supervisor reports every error that a target's disposer throws", async () => {
  await fc.assert(
    fc.asyncProperty(policies, lifecyclePlans, stepsOf(commands), (policy, lifecyclePlan, steps) =>
      InvariantRunner.run(steps, (runner) => {
        const fixture = supervised(runner, policy, lifecyclePlan);
        const atEnd = (completion: Tracked, stops: Tracked[]) =>
          checkDisposalErrorsDelivered(fixture.log.failedDisposals, fixture.reported, [completion, ...stops]);
        return actorSystem(runner, { ...fixture, atEnd });
      }),
    ),
    settings,
  );
});
