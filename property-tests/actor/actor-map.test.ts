import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
import { ActorMap, controlOf, supervise } from 'millrace';
import { test } from 'vitest';
import { track, type Tracked, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf } from '../support/model-runner.js';
import { abortTime, Holds, release, stopOptions } from '../support/gates.js';
import {
  capacities,
  checkDisposalsHeard,
  discardsIn,
  type Ledger,
  Ledgers,
  posting,
  upkeeps,
} from './target-log.js';
import { type Cast, Script, scriptsOf } from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';

useFakeTime();

const keys = fc.constantFrom(0, 0, 0, 1);

const setups = fc.record({
  capacity: capacities,
  idleTimeout: fc.constantFrom(0, 1, 1, 2, 3, undefined),
  upkeep: fc.tuple(upkeeps, upkeeps),
  endsIdle: fc.boolean(),
});
type Setup = typeof setups extends fc.Arbitrary<infer S> ? S : never;

const commands = [
  command(40, 'post', { key: keys, ...posting }),
  release,
  command(6, 'stopKey', { key: keys, ...stopOptions }),
  command(1, 'stop', stopOptions),
  // More than the harness gives, so that calls often land just after an idle timer.
  command(14, 'advance', { ms: fc.constantFrom(1, 1, 2) }),
];

/** With a `backoff`, each target is supervised. */
function mapCast(script: Script, setup: Setup, backoff?: number): Cast<CommandOf<typeof commands>> {
  const { capacity, idleTimeout } = setup;
  const nested = backoff !== undefined;
  const holds = new Holds();
  const reported: unknown[] = [];
  const onError = (error: unknown) => void reported.push(error);
  const stops: Tracked[] = [];
  /** Each stop of a key can explain one disposal. */
  const unspentStops = [0, 0];

  const books = setup.upkeep.map((upkeep, key) => {
    const ledgers: Ledgers = new Ledgers(script, holds, {
      name: `key ${key}`,
      upkeep,
      nested,
      crashes: () => nested,
      disposing({ crashed, activeAt }) {
        if (crashed || ledgers.refusing) return;
        // A supervisor rebuilds on its own, which the map does not count as activity.
        const calledAt =
          nested && !ledgers.entries.some(({ ranOn }) => ranOn === ledgers.lives.at(-1))
            ? -Infinity
            : activeAt;
        if (performance.now() >= calledAt + (idleTimeout ?? Infinity)) return;
        script.expect(unspentStops[key]!-- > 0, 'a target was disposed before it was idle');
      },
    });
    return ledgers;
  });

  const map = new ActorMap(
    (key: number) => {
      const { build } = books[key]!;
      if (!nested) return build();
      return supervise(build, { maxRestarts: Infinity, backoff, onError }) as unknown as Ledger;
    },
    { capacity, idleTimeout, onError },
  );
  const completion = track(map.completion);
  // Taken once, since a ref must outlive its actors.
  const refs = books.map((_, key) => map.get(key));

  const sum = (count: (ledgers: Ledgers) => number) => books.reduce((total, one) => total + count(one), 0);
  const discards = () =>
    discardsIn(
      reported,
      books.flatMap(({ failedBuilds }) => failedBuilds),
    );
  const passTime = () => (holds.size > 0 ? holds.releaseAll() : script.advance(1));

  function stop(options: Parameters<typeof map.stop>[0] & object) {
    for (const ledgers of books) {
      ledgers.refusing = true;
      ledgers.abortsAt = Math.min(ledgers.abortsAt, abortTime(options));
    }
    const over = () => script.expect(!books.some(({ alive }) => alive), 'a target outlived the map');
    stops.push(track(map.stop(options).finally(over)));
  }

  function stopKey(key: number, options: Parameters<typeof stop>[0]) {
    const ledgers = books[key]!;
    const life = ledgers.lives.at(-1);
    unspentStops[key]!++;
    ledgers.abortsAt = Math.min(ledgers.abortsAt, abortTime(options));
    const over = () => script.expect(!life || life.phase === 'over', 'a target outlived the stop of its key');
    stops.push(track(controlOf(refs[key]!).stop(options).finally(over)));
  }

  return {
    punctual: true,
    apply(next) {
      if (next.kind === 'advance') return;
      if (next.kind === 'post') return books[next.key]!.post(refs[next.key]!, next);
      if (next.kind === 'release') return holds.release(next.which);
      const options = { mode: next.mode, gracePeriod: next.gracePeriod };
      return next.kind === 'stop' ? stop(options) : stopKey(next.key, options);
    },
    atRest() {
      for (const ledgers of books) {
        ledgers.check(reported);
        const backingOff = nested && performance.now() < (ledgers.lives.at(-1)?.activeAt ?? 0) + backoff;
        ok(ledgers.busy || backingOff || ledgers.waiting === 0, 'a call waits for nothing');
      }
      if (!nested)
        same(
          map.stats().waiting,
          sum(({ waiting }) => waiting),
        );
    },
    async end() {
      if (setup.endsIdle && idleTimeout !== undefined) {
        await script.drain(() => map.stats().actors > 0, passTime);
        ok(!books.some(({ alive }) => alive), 'the map forgot a live target');
      }
      stop({});
      await script.drain(() => stops.some(({ status }) => status === 'pending'), passTime);
      const { state, actors, running, queued, waiting } = map.stats();
      same([state, actors, running, queued, waiting], ['stopped', 0, 0, 0, 0]);
      // A failed build that no caller heard of is reported once, if no tell waited for it either.
      const unheard = books.flatMap(({ failedBuilds, entries }) =>
        failedBuilds.filter((error) => !entries.some(({ wait }) => wait!.result.error === error)),
      );
      const alone = unheard.filter((error) => reported.filter((one) => one === error).length === 1);
      const extra = discards() - sum(({ unrun }) => unrun);
      ok(extra >= 0 && extra <= alone.length, 'a tell neither ran nor was reported');
      if (!nested)
        ok(
          unheard.every((error) => reported.includes(error)),
          "a factory's failure reached nobody",
        );
      const failures = books.flatMap(({ failedDisposals }) => failedDisposals);
      checkDisposalsHeard(failures, reported, stops);
      for (const { status, error } of [completion, ...stops])
        ok(status === 'resolved' || failures.includes(error));
    },
  };
}

test('an ActorMap keeps call order and one target for each key, across failures and idle stops', async () => {
  await fc.assert(
    fc.asyncProperty(setups, scriptsOf(commands), (setup, steps) =>
      Script.play(steps, (script) => mapCast(script, setup)),
    ),
    settings,
  );
});

test('an ActorMap of supervised targets does the same across crashes', async () => {
  await fc.assert(
    fc.asyncProperty(setups, fc.constantFrom(0, 0, 1, 3), scriptsOf(commands), (setup, backoff, steps) =>
      Script.play(steps, (script) => mapCast(script, setup, backoff)),
    ),
    settings,
  );
});
