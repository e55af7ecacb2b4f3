import { AsyncLocalStorage } from 'node:async_hooks';
import { TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  itAtScale,
  advance,
  FALSY,
  flush,
  gate,
  listenersOn,
  microtasks,
  range,
  throws,
  track,
  useFakeTime,
} from '../support/async.js';
import { waits } from './waits.js';

useFakeTime();

describe.each(Object.entries(waits))('%s', (_, wait) => {
  async function setUp(make = wait.make) {
    const fixture = await make();
    let runs = 0;
    const call = (options?, task = (_context): unknown => undefined) =>
      fixture.call(options, (context) => {
        runs++;
        return task(context);
      });
    const serve = async () => {
      fixture.serve();
      await flush();
    };
    const expectEffects = (count: number) => {
      if (fixture.effects) expect(fixture.effects()).toBe(count);
      else if (wait.runs) expect(runs).toBe(count);
    };
    const expectWaiting = (count: number) => {
      if (fixture.waiting) expect(fixture.waiting()).toBe(count);
    };
    /**
     * Checks that a failed call left no waiter or timer and spent nothing, so that one `serve` is enough for
     * the next call.
     */
    const expectUntouched = async () => {
      expectWaiting(0);
      expect(vi.getTimerCount()).toBe(0);
      if (wait.neverReady) return;
      await serve();
      expectEffects(0);
      const next = track(call());
      await flush();
      expect(next.status).toBe('resolved');
      expectEffects(1);
    };
    return { fixture, call, serve, expectEffects, expectWaiting, expectUntouched };
  }
  const timeout = wait.signalOnly ? undefined : 60_000 + (wait.serveTakes ?? 0);

  it.each([new Error('stop'), null, 0, ''])(
    '1, 2: an abort rejects with the reason %o, and the call has no effect',
    async (reason) => {
      const { call, expectWaiting, expectUntouched } = await setUp();
      const controller = new AbortController();
      const result = track(call({ signal: controller.signal, timeout }));
      await flush();
      expect(result.status).toBe('pending');
      expectWaiting(1);
      controller.abort(reason);
      await flush();
      expect(result.status).toBe('rejected');
      expect(result.error).toBe(reason);
      await expectUntouched();
    },
  );

  it('1: an aborted signal rejects even when no wait is needed', async () => {
    const { call, serve, expectEffects } = await setUp();
    await serve();
    await expect(call({ signal: AbortSignal.abort('early') })).rejects.toBe('early');
    await flush();
    expectEffects(0);
  });

  if (!wait.signalOnly) {
    it('1, 2, 10: a timeout rejects on time, whatever the wall clock does, and the call has no effect', async () => {
      const { call, expectUntouched } = await setUp();
      const { signal } = new AbortController();
      const result = track(call({ timeout: 50, signal }));
      vi.setSystemTime(Date.now() - 86_400_000);
      await advance(49);
      expect(result.status).toBe('pending');
      await advance(1);
      expect(result.error).toBeInstanceOf(TimeoutError);
      expect(result.error.message).toContain('timed out after 50 ms');
      expect(listenersOn(signal)).toBe(0);
      await expectUntouched();
    });

    it('1: timeout 0 fails if a wait is needed', async () => {
      const { call, expectUntouched } = await setUp();
      const result = track(call({ timeout: 0 }));
      await (wait.neverReady ? advance(0) : flush());
      expect(result.error).toBeInstanceOf(TimeoutError);
      await expectUntouched();
    });

    it('10: a huge timeout does not fire early, and Infinity never does', async () => {
      const { call } = await setUp();
      const [huge, never] = [track(call({ timeout: 2 ** 32 })), track(call({ timeout: Infinity }))];
      await advance(2 ** 32 - 1);
      expect(huge.status).toBe('pending');
      await advance(1);
      expect(huge.error).toBeInstanceOf(TimeoutError);
      expect(never.status).toBe('pending');
    });

    it.each([
      [-1, RangeError, 'got -1'],
      [NaN, RangeError, 'got NaN'],
      ['5', TypeError, 'got "5"'],
    ])('rejects the timeout %o', async (bad, kind, text) => {
      const { call, expectUntouched } = await setUp();
      const error = await call({ timeout: bad }).catch((thrown) => thrown);
      expect(error).toBeInstanceOf(kind);
      expect(error).toHaveProperty('message', expect.stringMatching(new RegExp(`^timeout .*${text}$`)));
      await expectUntouched();
    });
  }

  it.each([
    [{ signal: new AbortController() }, /^signal must be an AbortSignal/],
    [{ signal: null }, /^signal must be an AbortSignal, got null/],
    [new AbortController().signal, /got the signal itself/],
    [100, /^options must be an object, got 100/],
  ])('rejects the options %o', async (options, message) => {
    const { call, expectUntouched } = await setUp();
    const error = await call(options).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(TypeError);
    expect(error).toHaveProperty('message', expect.stringMatching(message));
    await expectUntouched();
  });

  it.each(range(8, -1))(
    '2, 3: an abort %i microtasks after the grant gives exactly one outcome',
    async (delay) => {
      const { fixture, call, expectEffects, expectWaiting } = await setUp();
      const controller = new AbortController();
      const result = track(call({ signal: controller.signal }));
      await flush();
      if (delay < 0) controller.abort('stop');
      fixture.serve();
      if (delay > 0) await microtasks(delay);
      controller.abort('stop');
      await flush();
      expect(result.status).not.toBe('pending');
      if (delay < 0) expect(result.error).toBe('stop');
      expectWaiting(0);
      if (result.status === 'resolved') return expectEffects(1);
      // A function may have started before its caller was rejected. Its slot is free again either way.
      if (!wait.runs) expectEffects(0);
      if (wait.neverReady) return;
      const next = track(call());
      await flush();
      expect(next.status).toBe('resolved');
    },
  );

  it('4, 6: callers are served in order, and closing settles the rest', async () => {
    const { fixture, call, serve, expectWaiting } = await setUp();
    const order: number[] = [];
    const results = range(5).map((index) => track(call().then(() => order.push(index))));
    await flush();
    expectWaiting(5);
    fixture.serve();
    if (fixture.attempt) expect(fixture.attempt()).toBe(false);
    await flush();
    await serve();
    expect(order.length).toBeGreaterThan(1);
    expect(order).toEqual(range(order.length));
    await fixture.close?.();
    await flush();
    if (fixture.close) expect(results.filter((result) => result.status === 'pending')).toEqual([]);
  });

  it('4, 7: closing settles a blocked caller, and leaves no timer or listener', async () => {
    const { fixture, call, expectWaiting } = await setUp();
    const { signal } = new AbortController();
    const result = track(call({ signal, timeout }));
    await flush();
    await (fixture.close ? fixture.close() : fixture.serve());
    await flush();
    expect(result.status).not.toBe('pending');
    expectWaiting(0);
    expect([listenersOn(signal), vi.getTimerCount()]).toEqual([wait.lends ? 1 : 0, 0]);
  });

  it('7: success leaves no timer or listener', async () => {
    const { call, serve } = await setUp();
    const { signal } = new AbortController();
    const result = track(call({ signal, timeout }));
    await flush();
    await serve();
    expect(result.status).toBe('resolved');
    expect(listenersOn(signal)).toBe(wait.lends ? 1 : 0);
    await vi.runOnlyPendingTimersAsync();
    expect(result.status).toBe('resolved');
    expect(vi.getTimerCount()).toBe(0);
  });

  itAtScale('7: 10,000 waits on one signal put one listener on it, and raise no warning', async () => {
    const { call, expectUntouched } = await setUp();
    const warn = vi.spyOn(process, 'emitWarning');
    const controller = new AbortController();
    const results = Promise.allSettled(range(10_000).map(() => call({ signal: controller.signal })));
    await flush();
    expect(listenersOn(controller.signal)).toBe(1);
    controller.abort();
    expect(new Set((await results).map((result) => result.status))).toEqual(new Set(['rejected']));
    expect(listenersOn(controller.signal)).toBe(0);
    expect(warn).not.toHaveBeenCalled();
    await expectUntouched();
  });

  if (!wait.neverReady) {
    if (!wait.signalOnly) {
      it('1: timeout 0 succeeds if no wait is needed', async () => {
        const { call, serve, expectEffects } = await setUp();
        await serve();
        await call({ timeout: 0 });
        await flush();
        expectEffects(1);
      });
    }

    it('9: a loop of ready calls lets a timer run about every 5 ms', async () => {
      vi.useRealTimers();
      const { fixture, call } = await setUp(wait.makeReady);
      // Each call takes a millisecond on this clock, so the machine's speed does not matter.
      let time = performance.now();
      vi.spyOn(performance, 'now').mockImplementation(() => time);
      let [calls, longest, turn] = [
        0,
        0,
        setImmediate(function count() {
          calls = 0;
          turn = setImmediate(count);
        }),
      ];
      for (let total = 0; total < 200; total++, time++) {
        fixture.serve();
        await call();
        longest = Math.max(longest, ++calls);
      }
      clearImmediate(turn);
      expect(longest).toBeLessThanOrEqual(12);
    });

    itAtScale('9: a long loop of ready calls does not stall under fake timers', async () => {
      const { fixture, call, expectEffects } = await setUp();
      for (let total = 0; total < 2000; total++) {
        fixture.serve();
        await call();
        vi.advanceTimersByTime(1);
      }
      await flush();
      expectEffects(2000);
    });
  }

  if (wait.runs) {
    it.each(['abort', 'timeout'])(
      "5: on %s the caller is rejected at once and the function's signal aborts",
      async (how) => {
        const { call, serve, expectEffects } = await setUp();
        const controller = new AbortController();
        const work = gate();
        let signal!: AbortSignal;
        const first = track(
          call({ signal: controller.signal, timeout: 50 + (wait.serveTakes ?? 0) }, (context) => {
            ({ signal } = context);
            return work.promise;
          }),
        );
        await advance(30);
        await serve();
        expect(signal.aborted).toBe(false);
        if (how === 'abort') controller.abort('stop');
        await advance(how === 'abort' ? 0 : 20);
        expect(first.status).toBe('rejected');
        expect(signal.reason).toBe(first.error);

        const second = track(call());
        await flush();
        if (wait.exclusive) expectEffects(1);
        work.fail(new Error('nobody waits for this, and it is not unhandled'));
        await serve();
        expect(second.status).toBe('resolved');
      },
    );

    it("8: each function sees its own caller's context", async () => {
      const { call, serve } = await setUp();
      const storage = new AsyncLocalStorage();
      const read = async () => [storage.getStore(), await flush().then(() => storage.getStore())];
      const results = Promise.all([
        ...['a', 'b'].map((id) => storage.run(id, () => call(undefined, read))),
        call(undefined, read),
      ]);
      for (const _ of range(3)) await storage.run('server', serve);
      expect(await results).toEqual([
        ['a', 'a'],
        ['b', 'b'],
        [undefined, undefined],
      ]);
      storage.disable();
    });

    it('falsy values may be returned and thrown', async () => {
      const { call, serve } = await setUp();
      for (const value of FALSY) {
        await serve();
        await expect(call(undefined, () => value)).resolves.toBe(value);
        await serve();
        await expect(call(undefined, throws(value))).rejects.toBe(value);
        await serve();
        await expect(call(undefined, () => Promise.reject(value))).rejects.toBe(value);
      }
    });
  }
});
