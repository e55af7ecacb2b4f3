import { Mutex } from 'millrace';
import { exploreAll } from 'millrace/testing';
import { expect, it } from 'vitest';
import { range } from '../support/async.js';
import { delay, everyOutcomeOf, firstResultOf, replayedFailureOf, resultsOf } from '../support/explore.js';

const ageAfterAYield = async (t) => {
  const start = Date.now();
  await t.yield();
  return Date.now() - start;
};

it('finds a bug that needs a yield to take between one and two minutes', async () => {
  const error = await replayedFailureOf(
    async (t) => {
      const age = await ageAfterAYield(t);
      if (age > 60_000 && age < 120_000) throw new Error('in the grace period');
    },
    { runs: 2000 },
  );
  expect(error.message).toContain('that took 60001 ms');
});

it('limits a yield to four durations under exploreAll', async () => {
  expect(await everyOutcomeOf(ageAfterAYield)).toEqual(['0', '100000000', '30', '3000']);
  expect(await exploreAll(ageAfterAYield)).toEqual({ schedules: 4 });
});

it('never lets a yield move the clock past a timer that has not fired', async () => {
  const results = await resultsOf(async (t) => {
    let fired = false;
    setTimeout(() => (fired = true), 50);
    return (await ageAfterAYield(t)) <= 50 || fired;
  });
  expect(results).not.toContain(false);
});

it.each<[string, (t) => Promise<unknown>]>([
  ['a yield', (t) => t.yield()],
  ['an immediate', () => new Promise((resolve) => setImmediate(resolve))],
])('advances the clock for a loop that polls the time around %s, with no timer set', async (_, pause) => {
  const poll = async (t) => {
    for (const end = Date.now() + 50; Date.now() < end;) await pause(t);
    return 'ended';
  };
  expect(await firstResultOf(poll)).toBe('ended');
});

it('gives the same time through performance.timeOrigin and process.uptime', async () => {
  const origin = performance.timeOrigin;
  const read = async () => {
    const up = process.uptime();
    await delay(2000);
    return [performance.timeOrigin + performance.now() - Date.now(), process.uptime() - up];
  };
  expect(await firstResultOf(read)).toEqual([0, 2]);
  expect(performance.timeOrigin).toBe(origin);
});

it('keeps the order of thousands of timers of one length', async () => {
  const fired: number[] = [];
  await firstResultOf(() => Promise.all(range(5000).map((n) => delay(5).then(() => fired.push(n)))));
  expect(fired).toEqual(range(5000));
});

it('resumes the callers of hundreds of objects that are ready at once', async () => {
  const lock = (n: number) => new Mutex().run(() => n);
  const results = await resultsOf(() => Promise.all(range(400).map(lock)), { runs: 12 });
  expect(new Set(results.map(String))).toEqual(new Set([String(range(400))]));
});
