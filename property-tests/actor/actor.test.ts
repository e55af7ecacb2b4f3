import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
import { actor, type ActorRef, controlOf, supervise } from 'millrace';
import { test } from 'vitest';
import { track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf } from '../support/model-runner.js';
import { abortTime, fates, Holds, release, stopOptions } from '../support/gates.js';
import {
  capacities,
  checkDisposalsHeard,
  discardsIn,
  type Ledger,
  Ledgers,
  posting,
  type Upkeep,
  upkeeps,
} from './target-log.js';
import { type Cast, Script, scriptsOf } from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const commands = [command(50, 'post', posting), release, command(2, 'stop', stopOptions)];
type Command = CommandOf<typeof commands>;

interface Stage {
  readonly ref: ActorRef<Ledger>;
  readonly ledgers: Ledgers;
  readonly holds: Holds;
  readonly reported: unknown[];
  /** Whether calls may wait while no code of the user's is in progress. */
  readonly backingOff?: () => boolean;
  readonly atEnd: (completion: Tracked, stops: Tracked[]) => void;
}

function castOf(script: Script, stage: Stage): Cast<Command> {
  const { ref, ledgers, holds, reported } = stage;
  const control = controlOf(ref);
  const completion = track(control.completion);
  const stops: Tracked[] = [];

  function stop(options: Parameters<typeof control.stop>[0] & object) {
    ledgers.refusing = true;
    ledgers.abortsAt = Math.min(ledgers.abortsAt, abortTime(options));
    const over = () => script.expect(!ledgers.alive, 'a stop settled before the target was gone');
    stops.push(track(control.stop(options).finally(over)));
  }

  return {
    punctual: true,
    apply(next) {
      if (next.kind === 'post') ledgers.post(ref, next);
      else if (next.kind === 'release') holds.release(next.which);
      else stop({ mode: next.mode, gracePeriod: next.gracePeriod });
    },
    atRest() {
      ledgers.check(reported);
      const { waiting, dropped, queued, capacity } = control.stats();
      same([waiting, dropped], [ledgers.waiting, discardsIn(reported, [])]);
      ok(queued <= capacity && ledgers.unrun - dropped <= capacity, 'the mailbox is overfull');
      if (ledgers.busy || stage.backingOff?.()) return;
      same([waiting, ledgers.unrun], [0, dropped], 'a call waits for nothing');
    },
    async end() {
      stop({});
      await script.drain(
        () => stops.some(({ status }) => status === 'pending'),
        () => (holds.size > 0 ? holds.releaseAll() : script.advance(1)),
      );
      same(control.stats().state, 'stopped');
      stage.atEnd(completion, stops);
    },
  };
}

test('concurrent calls on an actor give the results of the same calls made one by one', async () => {
  await fc.assert(
    fc.asyncProperty(capacities, fates, scriptsOf(commands), (capacity, disposal, steps) =>
      Script.play(steps, (script) => {
        const holds = new Holds();
        const reported: unknown[] = [];
        const ledgers = new Ledgers(script, holds, {
          name: 'actor',
          upkeep: { builds: [], disposals: [disposal] },
          disposing: () => script.expect(ledgers.refusing, 'the target was disposed with no stop'),
        });
        const ref = actor(ledgers.build() as Ledger, { capacity, onError: (error) => reported.push(error) });
        const atEnd = (completion: Tracked, stops: Tracked[]) => {
          const [error] = ledgers.failedDisposals;
          const outcome = error ? { status: 'rejected', error } : { status: 'resolved', value: undefined };
          same([completion, stops[0]], [outcome, outcome]);
        };
        return castOf(script, { ref, ledgers, holds, reported, atEnd });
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
  choosy: fc.boolean(),
});
type Policy = typeof policies extends fc.Arbitrary<infer P> ? P : never;

function supervised(script: Script, { choosy, ...policy }: Policy, upkeep: Upkeep): Stage {
  const holds = new Holds();
  const reported: unknown[] = [];
  const restarts: number[] = [];
  let fatal: string | undefined;

  const restartOn = (error: unknown) => !choosy || !/call \d*[02468] /.test(error as string);
  const backingOff = () =>
    !ledgers.alive && performance.now() < (ledgers.lives.at(-1)?.activeAt ?? -Infinity) + policy.backoff;

  const ledgers: Ledgers = new Ledgers(script, holds, {
    name: 'supervised',
    upkeep,
    crashes(error) {
      if (!restartOn(error)) return false;
      const now = performance.now();
      if (restarts.filter((time) => now - time < policy.within).length < policy.maxRestarts)
        restarts.push(now);
      else [fatal, ledgers.abortsAt] = [error, -Infinity];
      return true;
    },
    building() {
      script.expect(fatal === undefined, 'a target was built past the restart limit');
      script.expect(!backingOff(), 'a target was built during the backoff');
    },
    disposing: ({ crashed }) => script.expect(crashed || ledgers.refusing, 'a sound target was disposed'),
  });

  return {
    ref: supervise(ledgers.build, { ...policy, restartOn, onError: (error) => reported.push(error) }),
    ledgers,
    holds,
    reported,
    backingOff,
    atEnd({ status, error }) {
      if (fatal !== undefined) same([status, error], ['rejected', fatal]);
      else
        ok(status === 'resolved' || ledgers.failedDisposals.includes(error), 'the supervisor gave up early');
    },
  };
}

test('a supervised actor keeps call order across crashes, and gives up exactly at its limit', async () => {
  await fc.assert(
    fc.asyncProperty(policies, upkeeps, scriptsOf(commands), (policy, upkeep, steps) =>
      Script.play(steps, (script) => castOf(script, supervised(script, policy, upkeep))),
    ),
    settings,
  );
});

test("a supervisor loses no failure of a target's disposer", async () => {
  await fc.assert(
    fc.asyncProperty(policies, upkeeps, scriptsOf(commands), (policy, upkeep, steps) =>
      Script.play(steps, (script) => {
        const stage = supervised(script, policy, upkeep);
        const atEnd = (completion: Tracked, stops: Tracked[]) =>
          checkDisposalsHeard(stage.ledgers.failedDisposals, stage.reported, [completion, ...stops]);
        return castOf(script, { ...stage, atEnd });
      }),
    ),
    settings,
  );
});
