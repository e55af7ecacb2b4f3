// `now` joins the readings of successive fake clocks into one time line.
import { afterEach, beforeEach, expect, it, vi } from 'vitest';

const A_DAY_IN_2024 = Date.UTC(2024, 0, 1);

let now: () => number;

beforeEach(async () => {
  vi.resetModules();
  ({ now } = await import('../../src/core/schedule/now.js'));
});
afterEach(() => void vi.resetModules());

/** A fake clock, marked as Sinon marks its own. Gives a function that calls `now` while that clock shows `reading`. */
function newClock() {
  let shown = 0;
  const clock = { performance: { now: () => shown } };
  const marked = Object.assign(() => {}, { clock });
  return (reading: number) => {
    shown = reading;
    vi.stubGlobal('setTimeout', marked);
    try {
      return now();
    } finally {
      vi.unstubAllGlobals();
    }
  };
}

it('counts the time that passed on a new clock before its first reading', () => {
  const [first, second] = [newClock(), newClock()];
  expect([first(1000), second(5000), second(5001)]).toEqual([1000, 6000, 6001]);
});

it('counts only what a clock has moved since it was last in use', () => {
  const [first, second] = [newClock(), newClock()];
  expect([first(1000), second(5000), first(1200), second(5300)]).toEqual([1000, 6000, 6200, 6500]);
});

it("does not count a clock's starting date as elapsed time", () => {
  const [plain, dated] = [newClock(), newClock()];
  expect([plain(1000), dated(A_DAY_IN_2024), dated(A_DAY_IN_2024 + 7)]).toEqual([1000, 1000, 1007]);
});

it.each([0, A_DAY_IN_2024])(
  'stands still when a clock that began at %i is set back, and then advances again',
  (day) => {
    const read = newClock();
    const start = read(day + 1000);
    expect([read(day + 400) - start, read(day + 500) - start]).toEqual([0, 100]);
  },
);
