// Rule 4: whatever value a function throws or returns, and whatever the reason of a signal is, every caller settles
// and the object goes on working.
import { describe, expect, it } from 'vitest';
import { flush, gate, throws, unhandledDuring, useFakeTime } from '../support/async.js';
import { ODD_ERRORS, ODD_RESULTS, UNAWAITABLE, UNRULY_PROMISES } from '../support/odd-values.js';
import { type Run, runners } from './runners.js';
import { waits } from './waits.js';

useFakeTime();

/** Describes a promise's state as text, so that `expect` never has to inspect an odd value. */
function observe(promise: Promise<unknown>, expected?: unknown) {
  const state = { text: 'pending' };
  const record = (status: string) => (value: unknown) => {
    state.text = expected !== undefined && value === expected ? `${status} with that value` : status;
  };
  promise.then(record('resolved'), record('rejected'));
  return state;
}

/** Runs `check` for each value. A failure names the value, and no rejection may go unhandled. */
async function forEachOf(values: Record<string, () => unknown>, check: (value: unknown) => Promise<void>) {
  for (const [title, make] of Object.entries(values)) {
    const unhandled = await unhandledDuring(() =>
      check(make()).catch((error) => {
        throw new Error(`with ${title}`, { cause: error });
      }),
    );
    expect(unhandled.length, `unhandled rejections with ${title}`).toBe(0);
  }
}

async function expectToWork(run: Run) {
  const next = observe(run(() => {}));
  await flush();
  expect(next.text, 'the next call').toBe('resolved');
}

describe.each(Object.entries(runners))('%s', (_, { make }) => {
  /** How a call of `task` ends. The object must serve another call afterwards. */
  async function endOf(task: () => unknown, expected?: unknown) {
    const run = make();
    const call = observe(run(task), expected);
    await flush();
    await expectToWork(run);
    return call.text;
  }

  it('4: rejects with exactly the value that its function throws', () =>
    forEachOf(ODD_ERRORS, async (error) => {
      expect(await endOf(throws(error), error)).toBe('rejected with that value');
      expect(await endOf(() => Promise.reject(error), error)).toBe('rejected with that value');
    }));

  it('4: treats an odd result like any other', () =>
    forEachOf({ ...ODD_RESULTS, ...UNRULY_PROMISES }, async (result) => {
      const isPromise = Reflect.get(result as object, 'then') !== undefined;
      const ordinary = isPromise ? 'first' : {};
      const expected = await endOf(() => ordinary, ordinary);
      expect(await endOf(() => result, isPromise ? 'first' : result)).toBe(expected);
    }));

  it('4: rejects if the result of its function cannot be awaited', () =>
    forEachOf(UNAWAITABLE, async (result) => {
      expect(await endOf(() => result)).toBe('rejected');
    }));

  it('4: rejects with exactly the reason of an abort, which its function rethrows', () =>
    forEachOf(ODD_ERRORS, async (reason) => {
      const run = make();
      const controller = new AbortController();
      const { promise, fail } = gate();
      const call = observe(
        run(() => promise, { signal: controller.signal }),
        reason,
      );
      await flush();
      controller.abort(reason);
      fail(reason);
      await flush();
      expect(call.text).toBe('rejected with that value');
      await expectToWork(run);
    }));

  it('4: keeps working when a function throws an odd value after its caller has aborted', () =>
    forEachOf(ODD_ERRORS, async (error) => {
      const run = make();
      const controller = new AbortController();
      const { promise, fail } = gate();
      const call = observe(run(() => promise, { signal: controller.signal }));
      await flush();
      controller.abort();
      fail(error);
      await flush();
      expect(call.text).toBe('rejected');
      await expectToWork(run);
    }));
});

describe.each(Object.entries(waits))('%s', (_, wait) => {
  it('1, 4: a wait is rejected with exactly the reason of an abort', () =>
    forEachOf(ODD_ERRORS, async (reason) => {
      const fixture = await wait.make();
      const controller = new AbortController();
      const callWithSignal = () =>
        observe(
          fixture.call({ signal: controller.signal }, () => {}),
          reason,
        );
      const before = callWithSignal();
      await flush();
      controller.abort(reason);
      await flush();
      expect(before.text).toBe('rejected with that value');
      expect(fixture.waiting?.() ?? 0).toBe(0);

      const after = callWithSignal();
      await flush();
      expect(after.text).toBe('rejected with that value');
    }));
});
