// Checks that rate limiters are fair. A finite sequence of commands cannot show starvation, because everybody is served
// once the sequence ends. So these properties keep up a load for as long as a request waits, and limit how long the
// wait may be.
import { deepStrictEqual as same, ok } from 'node:assert';
import * as fc from 'fast-check';
import { Batcher, type Rate, RateLimiter, retry, sleep, TaskQueue } from 'millrace';
import { test } from 'vitest';
import { range, track, useFakeTime } from '../../test/support/async.js';
import { type Limiter, Limiters, ratePlans, specs, specsOver, weights } from '../support/rate-limiters.js';
import type { RateSpec } from '../support/rate-model.js';
import { type SystemUnderTest, InvariantRunner } from '../support/invariant-runner.js';
import { withFewerRuns } from '../support/settings.js';

useFakeTime();

/** The intervals have no common factor, so that the limiters drift out of phase. */
const coprimeSpecs = specsOver(fc.constantFrom(2, 3, 5, 7));
const apis = fc.constantFrom('acquireAll', 'retry', 'queue', 'task', 'batcher');
type Api = typeof apis extends fc.Arbitrary<infer D> ? D : never;
const LONGEST_TASK = 3;

/**
 * Makes one request through `api`, and calls `start` as the work starts. For `'task'`, the request is a task of the
 * `shared` queue that has its own rate.
 */
function callThrough(api: Api, rateLimiter: Rate, start: () => void, shared: TaskQueue, signal: AbortSignal) {
  if (api === 'acquireAll') return RateLimiter.acquireAll(rateLimiter, { signal }).then(start);
  if (api === 'retry') return retry(start, { rateLimiter, signal });
  if (api === 'queue') return new TaskQueue({ rateLimiter }).run(start, { signal });
  if (api === 'task') return shared.run(start, { rateLimiter, signal });
  return new Batcher(() => [start()], { rateLimiter, size: 1 }).call(0, { signal });
}

/** Runs `body` under the checks of an `InvariantRunner`, and then aborts whatever still waits. */
function runWithLimiters(
  given: RateSpec[],
  body: (runner: InvariantRunner, limiters: Limiters, signal: AbortSignal) => Promise<void>,
) {
  return InvariantRunner.run([], (runner): SystemUnderTest<never> => {
    const limiters = new Limiters(runner, given);
    const controller = new AbortController();
    return {
      apply() {},
      checkAfterFlush: () => limiters.check(),
      async end() {
        await body(runner, limiters, controller.signal).finally(() => controller.abort());
        await runner.advance(LONGEST_TASK);
      },
    };
  });
}

const streams = fc.record({
  spec: coprimeSpecs,
  from: fc.nat(6),
  /** The number of callers that loop for ever. With 0, `tryAcquire` takes whatever is free in each millisecond. */
  callers: fc.nat(2),
  takes: fc.nat(LONGEST_TASK),
});

/** The longest time that a limiter takes to get all its capacity back. */
const recoveryOf = ({ limit, interval, burst = limit }: RateSpec) =>
  Math.ceil((interval * burst) / limit) + LONGEST_TASK;

const starvation = fc.asyncProperty(
  fc.array(streams, { minLength: 2, maxLength: 3 }),
  fc.array(fc.record({ api: apis, ratePlan: ratePlans }), { minLength: 1, maxLength: 3 }),
  fc.record({ concurrency: fc.integer({ min: 1, max: 2 }), takes: fc.nat(LONGEST_TASK) }),
  (loads, requests, busy) =>
    runWithLimiters(
      loads.map(({ spec }) => spec),
      async (runner, limiters, signal) => {
        const shared = new TaskQueue({ concurrency: busy.concurrency });
        const forEver = async (call: () => Promise<unknown>) => {
          for (;;) await call();
        };
        const use = (limiter: Limiter, takes: number) => async () => {
          const cost = new Map([[limiter, 1]]);
          limiters.start(cost);
          if (takes > 0) await sleep(takes);
          limiters.finish(cost);
        };
        let time = 0;
        async function tick() {
          for (const [which, { from, callers, takes }] of loads.entries()) {
            const limiter = limiters.all[which]!;
            const { real } = limiter;
            if (time < from) continue;
            if (callers === 0) while (real.tryAcquire()) limiters.spend(new Map([[limiter, 1]]));
            for (const _ of range(time === from ? callers : 0)) {
              track(forEver(() => real.run(use(limiter, takes), { signal })));
            }
          }
          time++;
          await runner.advance(1);
          await runner.flush();
        }

        // Other tasks compete for the queue's slots too, so a slot and a limiter are seldom free at the same moment.
        for (const _ of range(busy.takes > 0 ? busy.concurrency + 1 : 0)) {
          track(forEver(() => shared.run(() => sleep(busy.takes), { signal })));
        }
        while (time < 7) await tick();
        const results = requests.map(({ api, ratePlan }) => {
          const { rate, cost } = limiters.rateOf(ratePlan);
          return track(callThrough(api, rate, () => limiters.spend(cost), shared, signal));
        });
        // Each limiter may have to recover for the two callers ahead, and for the request. A queue may miss one turn.
        const bound = requests.length * 2 * 3 * loads.reduce((sum, { spec }) => sum + recoveryOf(spec), 0);
        while (results.some(({ status }) => status !== 'resolved')) {
          ok(time < 7 + bound, 'a request starves');
          await tick();
        }
      },
    ),
);

const NARROW: RateSpec = { limit: 1, interval: 12, burst: undefined, countFrom: 'start' };

const backlog = fc.asyncProperty(
  specs,
  fc.array(fc.record({ api: apis, weight: weights, narrowFirst: fc.boolean() }), {
    minLength: 1,
    maxLength: 5,
  }),
  fc.array(weights, { minLength: NARROW.interval - 1, maxLength: NARROW.interval - 1 }),
  (spec, requests, asks) =>
    runWithLimiters([NARROW, spec], async (runner, limiters, signal) => {
      const wide = limiters.all[1]!;
      const shared = new TaskQueue();
      limiters.apply({ kind: 'tryAcquire', which: 0, weight: 1 });
      for (const { api, weight, narrowFirst } of requests) {
        const ratePlan = [
          { which: 0, weight: 1 },
          { which: 1, weight },
        ];
        const { rate, cost } = limiters.rateOf(narrowFirst ? ratePlan : ratePlan.reverse());
        track(callThrough(api, rate, () => limiters.spend(cost), shared, signal));
      }
      // Until the narrow limiter has capacity, the users of the wide limiter must be served as if there were no
      // backlog, even in the same queue.
      for (const [index, weight] of asks.entries()) {
        const { rate, cost } = limiters.rateOf([{ which: 1, weight }]);
        const shouldStart = wide.model.fits(cost.get(wide)!);
        const spend = () => limiters.spend(cost);
        const result = track(
          index % 2 === 0
            ? RateLimiter.acquireAll(rate, { timeout: 0 }).then(spend)
            : shared.run(spend, { rateLimiter: rate, timeout: 0 }),
        );
        await runner.advance(1);
        same(result.status, shouldStart ? 'resolved' : 'rejected');
      }
    }),
);

test('no request starves under endless streams of lighter requests', () =>
  fc.assert(starvation, withFewerRuns(0.25)));

test('a backlog behind a narrow limiter does not delay the other users of a shared limiter', () =>
  fc.assert(backlog, withFewerRuns(0.1)));
