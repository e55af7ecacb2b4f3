// What keeps a service alive under overload, for every row of waits.ts: `maxWaiting` and `waitTimeout`.
import { OverflowError, TimeoutError } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import { advance, flush, gate, listenersOn, range, track, useFakeTime } from '../support/async.js';
import type { Limits, Wait } from './fixtures.js';
import { waits } from './waits.js';

useFakeTime();

/** Makes an object on which every call has to wait, until `serve` makes room for one. */
async function setUp(wait: Wait, limits?: Limits) {
  const fixture = await wait.make(limits);
  let runs = 0;
  return {
    fixture,
    call: (options?, task = (_context): unknown => undefined) =>
      track(fixture.call(options, (context) => (runs++, task(context)))),
    serve: async () => {
      fixture.serve();
      await flush();
    },
    effects: () => fixture.effects?.() ?? runs,
  };
}

const rows = Object.entries(waits);

describe.each(rows.filter(([, wait]) => wait.limitsWaiting))('maxWaiting and %s', (_, wait) => {
  it('rejects a call at once when that many callers are waiting, and counts it', async () => {
    const { fixture, call } = await setUp(wait, { maxWaiting: 2 });
    const { signal } = new AbortController();
    const results = [call(), call(), call({ signal, timeout: 1000 })];
    await flush();
    expect(results.map(({ status }) => status)).toEqual(['pending', 'pending', 'rejected']);
    expect(results[2]!.error).toBeInstanceOf(OverflowError);
    expect(results[2]!.error.message).toContain('maxWaiting');
    expect([fixture.waiting!(), fixture.refused!(), listenersOn(signal)]).toEqual([2, 1, 0]);
  });

  it('a refused call has no effect, and the waiting calls are served', async () => {
    const { call, serve, effects } = await setUp(wait, { maxWaiting: 1 });
    const [waiting] = [call(), call(), call()];
    await flush();
    await serve();
    await serve();
    expect([waiting.status, effects()]).toEqual(['resolved', 1]);
  });

  it('has room again once a caller has given up', async () => {
    const { fixture, call } = await setUp(wait, { maxWaiting: 1 });
    const controller = new AbortController();
    call({ signal: controller.signal });
    await flush();
    controller.abort();
    const next = call();
    await flush();
    expect([next.status, fixture.refused!()]).toEqual(['pending', 0]);
  });

  it('has room again once a caller has been served', async () => {
    const { fixture, call, serve } = await setUp(wait, { maxWaiting: 1 });
    call();
    await flush();
    await serve();
    call();
    await flush();
    expect(fixture.refused!()).toBe(0);
  });

  it('with 0, refuses a call that would wait and accepts a call that need not', async () => {
    const { call, serve } = await setUp(wait, { maxWaiting: 0 });
    const early = call();
    await flush();
    await serve();
    const late = call();
    await flush();
    expect([early.error?.name, late.status]).toEqual(['OverflowError', 'resolved']);
  });

  it('has no limit by default', async () => {
    const { fixture, call } = await setUp(wait);
    for (const _ of range(1100)) call();
    await flush();
    expect([fixture.waiting!(), fixture.refused!()]).toEqual([1100, 0]);
  });

  it.each([-1, 1.5, NaN, '2', null])('refuses the limit %o', async (maxWaiting) => {
    await expect(setUp(wait, { maxWaiting } as Limits)).rejects.toThrow(/^maxWaiting must be /);
  });
});

describe.each(rows.filter(([, wait]) => wait.takesWaitTimeout ?? wait.runs))(
  'waitTimeout and %s',
  (_, wait) => {
    it('rejects a call that has waited that long, and the call has no effect', async () => {
      const { fixture, call, serve, effects } = await setUp(wait);
      const result = call({ waitTimeout: 50 });
      await advance(49);
      expect(result.status).toBe('pending');
      await advance(1);
      expect(result.error).toBeInstanceOf(TimeoutError);
      expect(result.error.message).toContain('timed out after 50 ms of waiting');
      expect([fixture.waiting!(), vi.getTimerCount()]).toEqual([0, 0]);
      await serve();
      expect(effects()).toBe(0);
    });

    it('with 0, rejects a call that would wait and accepts a call that need not', async () => {
      const { call, serve } = await setUp(wait);
      const early = call({ waitTimeout: 0 });
      await flush();
      await serve();
      const late = call({ waitTimeout: 0 });
      await flush();
      expect([early.error?.name, late.status]).toEqual(['TimeoutError', 'resolved']);
    });

    if (wait.runs) {
      it('never aborts a function that has started', async () => {
        const { call, serve } = await setUp(wait);
        const work = gate();
        let signal!: AbortSignal;
        const result = call({ waitTimeout: 50 + (wait.serveTakes ?? 0) }, (context) => {
          ({ signal } = context);
          return work.promise;
        });
        await advance(30);
        await serve();
        await advance(1000);
        work.open();
        await flush();
        expect([result.status, signal.aborted]).toEqual(['resolved', false]);
      });
    }
  },
);
