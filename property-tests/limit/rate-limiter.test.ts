// Checks one RateLimiter under random acquires, runs, retries and pauses. Callers log when they start and end. The log
// alone decides what the limiter may admit, and what it must admit.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { OverflowError, RateLimiter, retry } from 'millrace';
import { test } from 'vitest';
import { gate, useFakeTime } from '../../test/support/async.js';
import { command, type CommandOf, pick, picks } from '../support/model-runner.js';
import {
  type SystemUnderTest,
  isPending,
  waitLimits,
  InvariantRunner,
  stepsOf,
  type Wait,
} from '../support/invariant-runner.js';
import { settings } from '../support/settings.js';
import { behaviours } from '../support/model-tasks.js';

useFakeTime();

const rates = fc.record({
  limit: fc.integer({ min: 1, max: 5 }),
  interval: fc.constantFrom(1, 2, 3, 5, 8),
  countFrom: fc.constantFrom('start', 'finish'),
  maxWaiting: fc.constantFrom(Infinity, Infinity, 0, 2),
});
type Rate = typeof rates extends fc.Arbitrary<infer R> ? R : never;

const weights = fc.constantFrom(1, 1, 1, 2, 3, 5);

const commands = [
  command(14, 'acquire', { weight: weights, ...waitLimits }),
  command(10, 'tryAcquire', { weight: weights }),
  command(20, 'run', { weight: weights, behaviour: behaviours, ...waitLimits }),
  // `retry` takes another path through the limiter: it reserves first and spends later.
  command(8, 'retry', { behaviour: behaviours, ...waitLimits }),
  command(14, 'finish', { which: picks, succeeds: fc.boolean() }),
  command(4, 'pauseFor', { ms: fc.constantFrom(0, 1, 3, 9) }),
  // Extra commands that advance the clock. With only the runner's own, few windows would ever slide.
  command(16, 'advance', { ms: fc.constantFrom(1, 1, 2, 3) }),
];

interface Request {
  readonly weight: number;
  wait?: Wait;
  startedAt?: number;
  /** The end of the last window in which the request counts. */
  countsUntil: number;
  running?: boolean;
  /** Whether the request waits through a `rateLimiter` option, which `maxWaiting` ignores. */
  isOption?: boolean;
}

function rateLimiterSystem(runner: InvariantRunner, rate: Rate): SystemUnderTest<CommandOf<typeof commands>> {
  const { limit, interval, countFrom, maxWaiting } = rate;
  const limiter = new RateLimiter(rate);
  const requests: Request[] = [];
  const pauses: { from: number; until: number; requestsBefore: number }[] = [];
  const running = new Set<(succeeds: boolean) => void>();

  const now = () => performance.now();
  const used = () => requests.reduce((sum, one) => sum + (one.countsUntil > now() ? one.weight : 0), 0);
  const pausedFor = () => Math.max(0, ...pauses.map(({ until }) => until - now()));
  const fits = (weight: number) => pausedFor() === 0 && used() + weight <= limit;
  const waiting = () =>
    requests.filter(({ wait, startedAt }) => wait && isPending(wait) && startedAt === undefined);

  function newRequest(weight: number) {
    const request: Request = { weight: Math.min(weight, limit), countsUntil: -Infinity };
    requests.push(request);
    return request;
  }

  function start(request: Request, countsFor: number) {
    request.startedAt = now();
    request.countsUntil = now() + countsFor;
    runner.expect(used() <= limit, 'a window holds more than the limit');
    // A request that was granted just before the pause stays granted.
    const early = pauses.some(
      ({ from, until, requestsBefore }) =>
        now() < until && (from < now() || requests.indexOf(request) >= requestsBefore),
    );
    runner.expect(!early, 'a caller was admitted during a pause');
  }

  const taskOf = (request: Request, behaviour: string) => () => {
    start(request, countFrom === 'start' ? interval : Infinity);
    request.running = true;
    const conclude = (succeeds: boolean) => {
      request.running = false;
      if (countFrom === 'finish') request.countsUntil = now() + interval;
      if (!succeeds) throw 'failed';
    };
    if (behaviour !== 'wait') return conclude(behaviour === 'return');
    const { promise, open } = gate<boolean>();
    running.add(open);
    return promise.finally(() => running.delete(open)).then(conclude);
  };

  return {
    flushesEachMs: true,
    apply(next) {
      if (next.kind === 'advance') return;
      if (next.kind === 'finish') return pick([...running], next.which)?.(next.succeeds);
      if (next.kind === 'pauseFor') {
        pauses.push({ from: now(), until: now() + next.ms, requestsBefore: requests.length });
        return limiter.pauseFor(next.ms);
      }

      const request = newRequest(next.kind === 'retry' ? 1 : next.weight);
      const { weight } = request;
      if (next.kind === 'tryAcquire') {
        const shouldStart = waiting().length === 0 && fits(weight);
        const granted = limiter.tryAcquire(weight);
        // Between flushes, the log may not have every grant yet.
        if (runner.isFlushed) same(granted, shouldStart, 'tryAcquire misjudged the window');
        if (granted) start(request, interval);
        return;
      }
      request.isOption = next.kind === 'retry';
      // Unlike `run`, `retry` rejects only once a running attempt has returned.
      const awaitsAttempt = () => next.kind === 'retry' && request.running === true;
      request.wait = runner.wait(
        next,
        (limits) => {
          if (next.kind === 'acquire')
            return limiter.acquire({ ...limits, weight }).then(() => start(request, interval));
          const task = taskOf(request, next.behaviour);
          if (next.kind === 'run') return limiter.run(task, { ...limits, weight });
          return retry(task, { ...limits, attempts: 1, rateLimiter: limiter });
        },
        awaitsAttempt,
      );
    },
    checkAfterFlush() {
      const queue = waiting();
      ok(queue[0] === undefined || !fits(queue[0].weight), 'a caller waits longer than the limit requires');
      ok(queue.filter(({ isOption }) => !isOption).length <= maxWaiting, 'too many callers are waiting');
      const refused = requests.filter(({ wait }) => wait?.result.error instanceof OverflowError);
      ok(!refused.some(({ isOption }) => isOption), 'a retry was refused');
      same(limiter.stats(), {
        limit,
        available: limit - used(),
        pausedFor: pausedFor(),
        waiting: queue.length,
        refused: refused.length,
      });

      const starts = requests.flatMap(
        (request) => request.startedAt ?? (queue.includes(request) ? Infinity : []),
      );
      ok(
        starts.every((time, index) => index === 0 || starts[index - 1]! <= time),
        'a caller was overtaken',
      );
      for (const { wait } of requests.filter((request) => !refused.includes(request))) {
        if (wait?.result.status === 'rejected') ok(wait.gaveUp() || wait.result.error === 'failed');
      }
    },
    end: () =>
      runner.drain(
        () => running.size + waiting().length > 0,
        () => {
          for (const finish of running) finish(true);
          return runner.advance(1);
        },
      ),
  };
}

test('no window of a RateLimiter exceeds the limit, and nobody waits longer than that requires', async () => {
  await fc.assert(
    fc.asyncProperty(rates, stepsOf(commands), (rate, steps) =>
      InvariantRunner.run(steps, (runner) => rateLimiterSystem(runner, rate)),
    ),
    settings,
  );
});
