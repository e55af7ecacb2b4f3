import timers, { scheduler, setTimeout as wait } from 'node:timers/promises';
import { explore } from 'millrace/testing';
import { expect, it } from 'vitest';
import { failureOf } from '../support/explore.js';

// Another copy of millrace ends its time slice with `scheduler.yield()`, and serves no caller until that
// resolves.
it.each([false, true])(
  'resolves a scheduler.yield() that is pending when a run ends (the run fails: %s)',
  async (fails) => {
    let open = 0;
    const scenario = () => {
      open++;
      void scheduler.yield().then(() => open--);
      if (fails) throw new Error('planted');
    };
    await (fails ? failureOf(scenario) : explore(scenario, { seed: 1, runs: 3 }));
    expect(open).toBe(0);
  },
);

it('discards an endless loop of scheduler.yield()', async () => {
  const loop = async () => {
    for (;;) await scheduler.yield();
  };
  await expect(explore(() => void loop(), { seed: 1, runs: 3 })).resolves.toBeUndefined();
});

it("lets a short exploration finish before a long one, and restores Node's modules afterwards", async () => {
  const real = timers.setTimeout;
  const ended: number[] = [];
  const hours = (runs: number) =>
    explore(() => wait(3_600_000), { seed: 1, runs }).then(() => ended.push(runs));
  await Promise.all([hours(20), hours(2), hours(40)]);
  expect(ended).toEqual([2, 20, 40]);
  expect([timers.setTimeout, wait]).toEqual([real, real]);
});
