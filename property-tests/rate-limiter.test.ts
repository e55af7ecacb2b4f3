// Callers log when they start and end. The log alone decides what the limiter may admit, and what it must.
import { deepStrictEqual as same, ok } from 'node:assert';
import fc from 'fast-check';
import { RateLimiter, retry } from 'millrace';
import { test } from 'vitest';
import { gate, useFakeTime } from '../test/support/async.js';
import { command, type CommandOf, pick, picks } from './harness.js';
import { type Cast, isPending, limited, Script, scriptsOf, type Wait } from './script.js';
import { settings } from './settings.js';
import { behaviours } from './tasks.js';

useFakeTime();

const rates = fc.record({
  limit: fc.integer({ min: 1, max: 5 }),
  interval: fc.constantFrom(1, 2, 3, 5, 8),
  countFrom: fc.constantFrom('start', 'finish'),
});
type Rate = typeof rates extends fc.Arbitrary<infer R> ? R : never;

const weights = fc.constantFrom(1, 1, 1, 2, 3, 5);

const commands = [
  command(14, 'acquire', { weight: weights, ...limited }),
  command(10, 'tryAcquire', { weight: weights }),
  command(20, 'run', { weight: weights, behaviour: behaviours, ...limited }),
  // Reaches the limiter by a path of its own, which reserves first and spends later.
  command(8, 'retry', { behaviour: behaviours, ...limited }),
  command(14, 'finish', { which: picks, succeeds: fc.boolean() }),
  command(4, 'pauseFor', { ms: fc.constantFrom(0, 1, 3, 9) }),
  // More than the harness gives, or few windows would ever slide.
  command(16, 'advance', { ms: fc.constantFrom(1, 1, 2, 3) }),
];

interface Claim {
  readonly weight: number;
  wait?: Wait;
  startedAt?: number;
  /** The end of the last window that it counts in. */
  countsUntil: number;
  running?: boolean;
}

function rateCast(script: Script, rate: Rate): Cast<CommandOf<typeof commands>> {
  const { limit, interval, countFrom } = rate;
  const limiter = new RateLimiter(rate);
  const claims: Claim[] = [];
  const pauses: { from: number; until: number; claimsBefore: number }[] = [];
  const running = new Set<(succeeds: boolean) => void>();

  const now = () => performance.now();
  const used = () => claims.reduce((sum, one) => sum + (one.countsUntil > now() ? one.weight : 0), 0);
  const pausedFor = () => Math.max(0, ...pauses.map(({ until }) => until - now()));
  const fits = (weight: number) => pausedFor() === 0 && used() + weight <= limit;
  const waiting = () =>
    claims.filter(({ wait, startedAt }) => wait && isPending(wait) && startedAt === undefined);

  function newClaim(weight: number) {
    const claim: Claim = { weight: Math.min(weight, limit), countsUntil: -Infinity };
    claims.push(claim);
    return claim;
  }

  function start(claim: Claim, countsFor: number) {
    claim.startedAt = now();
    claim.countsUntil = now() + countsFor;
    script.expect(used() <= limit, 'a window holds more than the limit');
    // One that was granted just before the pause stays granted.
    const early = pauses.some(
      ({ from, until, claimsBefore }) =>
        now() < until && (from < now() || claims.indexOf(claim) >= claimsBefore),
    );
    script.expect(!early, 'a caller was admitted during a pause');
  }

  const taskOf = (claim: Claim, behaviour: string) => () => {
    start(claim, countFrom === 'start' ? interval : Infinity);
    claim.running = true;
    const conclude = (succeeds: boolean) => {
      claim.running = false;
      if (countFrom === 'finish') claim.countsUntil = now() + interval;
      if (!succeeds) throw 'failed';
    };
    if (behaviour !== 'wait') return conclude(behaviour === 'return');
    const { promise, open } = gate<boolean>();
    running.add(open);
    return promise.finally(() => running.delete(open)).then(conclude);
  };

  return {
    punctual: true,
    apply(next) {
      if (next.kind === 'advance') return;
      if (next.kind === 'finish') return pick([...running], next.which)?.(next.succeeds);
      if (next.kind === 'pauseFor') {
        pauses.push({ from: now(), until: now() + next.ms, claimsBefore: claims.length });
        return limiter.pauseFor(next.ms);
      }

      const claim = newClaim(next.kind === 'retry' ? 1 : next.weight);
      const { weight } = claim;
      if (next.kind === 'tryAcquire') {
        const deserved = waiting().length === 0 && fits(weight);
        const granted = limiter.tryAcquire(weight);
        // Between rests the log lags behind the limiter.
        if (script.rested) same(granted, deserved, 'tryAcquire misjudged the window');
        if (granted) start(claim, interval);
        return;
      }
      // Unlike `run`, `retry` rejects only once a running attempt has returned.
      const awaitsAttempt = () => next.kind === 'retry' && claim.running === true;
      claim.wait = script.wait(
        next,
        (limits) => {
          if (next.kind === 'acquire')
            return limiter.acquire({ ...limits, weight }).then(() => start(claim, interval));
          const task = taskOf(claim, next.behaviour);
          if (next.kind === 'run') return limiter.run(task, { ...limits, weight });
          return retry(task, { ...limits, attempts: 1, rateLimiter: limiter });
        },
        awaitsAttempt,
      );
    },
    atRest() {
      const queue = waiting();
      ok(queue[0] === undefined || !fits(queue[0].weight), 'a caller waits longer than the limit requires');
      same(limiter.stats(), {
        limit,
        available: limit - used(),
        pausedFor: pausedFor(),
        waiting: queue.length,
      });

      const starts = claims.flatMap((claim) => claim.startedAt ?? (queue.includes(claim) ? Infinity : []));
      ok(
        starts.every((time, index) => index === 0 || starts[index - 1]! <= time),
        'a caller was overtaken',
      );
      for (const { wait } of claims) {
        if (wait?.result.status === 'rejected') ok(wait.gaveUp() || wait.result.error === 'failed');
      }
    },
    end: () =>
      script.drain(
        () => running.size + waiting().length > 0,
        () => {
          for (const finish of running) finish(true);
          return script.advance(1);
        },
      ),
  };
}

test('no window of a RateLimiter exceeds the limit, and nobody waits longer than that requires', async () => {
  await fc.assert(
    fc.asyncProperty(rates, scriptsOf(commands), (rate, steps) =>
      Script.play(steps, (script) => rateCast(script, rate)),
    ),
    settings,
  );
});
