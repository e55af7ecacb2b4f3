// Checks that `exploreAll` misses no behaviour. Each random program runs under every schedule, and then several times
// on the real event loop. Every real outcome must be among the explored outcomes, and no run may break a guarantee.
import * as fc from 'fast-check';
import { exploreAll } from 'millrace/testing';
import { expect, it } from 'vitest';
import { range } from '../../test/support/async.js';
import { settings } from '../support/settings.js';
import { perform, programs, programsWithReplies } from './programs.js';
import { runForReal } from './real-run.js';

const REAL_RUNS = 16;
const MOST_SCHEDULES = 1500;

it.each([
  { what: 'timers and microtasks', arbitrary: programs, sameTick: false },
  { what: 'replies that share a tick', arbitrary: programsWithReplies, sameTick: true },
])(
  'every outcome of a real run with $what is among those of exploreAll',
  async ({ arbitrary, sameTick }) => {
    let compared = 0;
    const property = fc.asyncProperty(arbitrary, async (program) => {
      const explored = new Set<string>();
      const complete = await exploreAll(async (t) => explored.add(await perform(program, t.yield)), {
        maxRuns: MOST_SCHEDULES,
        sameTick,
      }).then(
        () => true,
        (error) => (error.code === 'ERR_INCOMPLETE' ? false : Promise.reject(error)),
      );
      fc.pre(complete);
      for (const run of range(REAL_RUNS)) {
        const outcome = await runForReal(
          program,
          run % 2 === 0 ? Infinity : (run >> 1) % program.flat().length,
        );
        if (outcome === undefined) continue;
        compared++;
        expect([...explored]).toContain(outcome);
      }
    });
    const numRuns = Math.ceil(settings.numRuns / 2);
    await fc.assert(property, { ...settings, numRuns });
    expect(compared).toBeGreaterThan(numRuns);
  },
  600_000,
);
