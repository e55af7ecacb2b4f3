import { every, sleep } from 'millrace';
import { expect, it, vi } from 'vitest';
import { advance, track, useFakeTime } from '../support/async.js';

useFakeTime();

it('ticks with no drift, and skips the ticks that a slow consumer misses', async () => {
  const origin = performance.now();
  const ticks: number[][] = [];
  const work = [30, 250, 100, 0];
  track(
    (async () => {
      for await (const tick of every(100)) {
        ticks.push([tick, performance.now() - origin]);
        if (work.length === 0) break;
        await sleep(work.shift()!);
      }
    })(),
  );
  await advance(2000);
  expect(ticks.map(([tick]) => tick)).toEqual([1, 2, 5, 6, 7]);
  expect(ticks.slice(0, 3)).toEqual([
    [1, 100],
    [2, 200],
    [5, 500],
  ]);
  expect([ticks[4], vi.getTimerCount()]).toEqual([[7, 700], 0]);
});

it('withdraws pending ticks on return()', async () => {
  const ticks = every(100);
  const results = await Promise.all([ticks.next(), ticks.next(), ticks.return!(), ticks.next()]);
  expect([results.every((result) => result.done), vi.getTimerCount()]).toEqual([true, 0]);
});

it('refuses a period of 0', () => {
  expect(() => every(0)).toThrow(new RangeError('ms must be a number of milliseconds above 0, got 0'));
});
