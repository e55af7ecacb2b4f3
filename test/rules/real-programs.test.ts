// What every wait meets in a real program: other clocks, polyfills, long-lived signals and busy threads.
import { AsyncLocalStorage } from 'node:async_hooks';
import { TimeoutError } from 'millrace';
import { describe, expect, it } from 'vitest';
import { advance, flush, isReleased, range, spendSlice, track, useFakeTime } from '../support/async.js';
import { families, tick, withClock } from '../support/clocks.js';
import { waits } from './waits.js';

useFakeTime();

const nothing = () => {};

/** A controller like React Native's. Its signal has no `reason`, and is not an instance of `AbortSignal`. */
function polyfilledController() {
  const signal = Object.assign(new EventTarget(), { aborted: false });
  const abort = () => {
    signal.aborted = true;
    signal.dispatchEvent(new Event('abort'));
  };
  return { signal: signal as AbortSignal, abort };
}

describe.each(Object.entries(waits))('%s', (_, wait) => {
  it.each(families)('10: is served, and times out, under the fake timers of %s', (family) =>
    withClock(family, async () => {
      const fixture = await wait.make();
      if (!wait.signalOnly) {
        const late = track(fixture.call({ timeout: 50 }, nothing));
        await flush();
        tick(49);
        await flush();
        expect(late.status).toBe('pending');
        tick(1);
        await flush();
        expect(late.error).toBeInstanceOf(TimeoutError);
      }
      for (const _ of range(wait.neverReady ? 1 : 3)) {
        const served = await (wait.neverReady ? wait.make() : fixture);
        const result = track(served.call(undefined, nothing));
        await flush();
        served.serve();
        await flush();
        expect(result.status).toBe('resolved');
      }
    }),
  );

  it('1: a signal with no reason rejects with an AbortError', async () => {
    const { signal, abort } = polyfilledController();
    const result = track((await wait.make()).call({ signal }, nothing));
    await flush();
    abort();
    await flush();
    expect(result.error).toHaveProperty('name', 'AbortError');
  });

  it.each(['aborted', 'served'])(
    "7: a wait that was %s keeps neither its function nor its caller's store",
    async (how) => {
      const fixture = await wait.make();
      const storage = new AsyncLocalStorage();
      const controller = new AbortController();
      const released = await isReleased(async (item) => {
        const result = storage.run(item, () =>
          track(fixture.call({ signal: controller.signal }, () => typeof item)),
        );
        await flush();
        if (how === 'aborted') controller.abort('left');
        if (how === 'served' || wait.lingers) fixture.serve();
        await flush();
        expect(result.status).not.toBe('pending');
      });
      storage.disable();
      expect(released).toBe(true);
      // Using the controller and the fixture here keeps both alive during the check above.
      controller.abort(fixture);
    },
  );

  it('9: a used-up time slice changes no outcome', async () => {
    const outcomes = async (spent: boolean) => {
      const fixture = await wait.make();
      fixture.serve();
      await flush();
      if (spent) spendSlice();
      const results = range(3).map(() =>
        track(fixture.call({ timeout: wait.signalOnly ? undefined : 0 }, nothing)),
      );
      await flush();
      await advance(0);
      return results.map(({ status }) => status);
    };
    expect(await outcomes(true)).toEqual(await outcomes(false));
  });

  if (!wait.signalOnly) {
    it("a timeout's stack leads to the function that waited", async () => {
      const fixture = await wait.make();
      const result = track(
        (async function theCaller() {
          await fixture.call({ timeout: 50 }, nothing);
        })(),
      );
      await advance(50);
      expect(result.error.stack).toContain('theCaller');
    });
  }
});
