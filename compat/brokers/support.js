// What the tests of all the recipes share. An order is a number, and a message's body is that number as JSON.
import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import { sleep } from '../../dist/node/index.js';

export const MALFORMED = '{';

export const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);

export const sorted = (orders) => [...orders].sort((a, b) => a - b);

export const distinct = (orders) => sorted(new Set(orders));

/** A job that ends only when its signal aborts. */
export const hang = (signal) => sleep(Infinity, { signal });

/** Silences the `console.error` of the recipes, and returns a function that lists what they have logged. */
export function captureErrors(t) {
  const { mock } = t.mock.method(console, 'error', () => {});
  // Node's warning that fake timers are experimental also goes to `console.error`, as a string.
  return () => mock.calls.map((call) => call.arguments[0]).filter((logged) => typeof logged !== 'string');
}

/** Returns an object whose `status` and `error` follow the promise. */
export function watch(promise) {
  const state = { status: 'pending' };
  promise.then(
    () => Object.assign(state, { status: 'resolved' }),
    (error) => Object.assign(state, { status: 'rejected', error }),
  );
  return state;
}

/** Fakes the timers for one test. Time passes only while the test waits in `until` or `advance`. */
export function useFakeTime(t) {
  t.mock.timers.enable({ apis: ['setTimeout', 'setInterval', 'Date'] });
  async function until(condition) {
    const deadline = Date.now() + 3_600_000;
    while (!condition()) {
      assert.ok(Date.now() < deadline, `Still false after an hour of fake time: ${condition}`);
      t.mock.timers.tick(50);
      await setImmediate();
    }
  }
  function advance(ms) {
    const end = Date.now() + ms;
    return until(() => Date.now() >= end);
  }
  return { until, advance };
}
