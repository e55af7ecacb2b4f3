// The rules for a function that millrace runs.
import { AsyncLocalStorage } from 'node:async_hooks';
import { type TaskContext, TimeoutError, withTimeout } from 'millrace';
import { describe, expect, it, vi } from 'vitest';
import {
  advance,
  collectGarbage,
  flush,
  foreignPromise,
  gate,
  isReleased,
  itAtScale,
  listenersOn,
  microtasks,
  range,
  spendSlice,
  throws,
  track,
  unhandledDuring,
  useFakeTime,
} from '../support/async.js';
import { stackDepth } from '../support/stack.js';
import { combinedStream, listeningStream } from '../support/sdk-streams.js';
import { type Run, runners } from './runners.js';

useFakeTime();

async function signalFrom(run: Run, options?) {
  let signal!: AbortSignal;
  await run((context) => void ({ signal } = context), options);
  return signal;
}

/**
 * Runs `open` through `run`, and returns its result. Only a weak reference to the function's signal is kept.
 */
async function openWith<T extends object>(run: Run, signal: AbortSignal, open: (signal: AbortSignal) => T) {
  let opened!: { result: T; weakSignal: WeakRef<AbortSignal> };
  await run(
    (context) => {
      opened = { result: open(context.signal), weakSignal: new WeakRef(context.signal) };
      return opened.result;
    },
    { signal },
  );
  return opened;
}

describe.each(Object.entries(runners))('%s', (row, runner) => {
  const { make, exclusive, shared, owned, plain, timesRuns, returnsVerdict } = runner;

  if (!owned && !returnsVerdict) {
    /** The call alone, around another call, and inside another call. */
    const arrangements = (): Run[] => {
      const run = make();
      return [
        run,
        (task, options) => run(({ signal }) => withTimeout(task, Infinity, { signal }), options),
        (task, options) => withTimeout(({ signal }) => run(task, { signal }), Infinity, options),
      ];
    };

    itAtScale("1: the function's result keeps a signal that has a listener, or was combined", async () => {
      const controller = new AbortController();
      const streams: { reason: unknown }[] = [];
      for (const run of arrangements())
        for (const open of [listeningStream, combinedStream])
          streams.push((await openWith(run, controller.signal, open)).result);
      await collectGarbage();
      controller.abort('late');
      expect(streams.map(({ reason }) => reason)).toEqual(range(6).map(() => 'late'));
    });

    itAtScale('1, 7: the result stops retaining the signal when its last listener is removed', async () => {
      const { signal } = new AbortController();
      const opened: { result: { close(): void }; weakSignal: WeakRef<AbortSignal> }[] = [];
      for (const run of arrangements()) opened.push(await openWith(run, signal, listeningStream));
      for (const { result } of opened) result.close();
      await collectGarbage(() => listenersOn(signal) === 0);
      expect(opened.map(({ weakSignal }) => weakSignal.deref())).toEqual([undefined, undefined, undefined]);
      expect(listenersOn(signal)).toBe(0);
    });
  }

  if (!owned) {
    itAtScale(
      "1: the function's signal follows its caller's after the return, even after a garbage collection",
      async () => {
        const controller = new AbortController();
        const signal = await signalFrom(make(), { signal: controller.signal });
        await collectGarbage();
        expect(signal.aborted).toBe(false);
        controller.abort('late');
        expect([signal.reason, listenersOn(controller.signal)]).toEqual(['late', 0]);
      },
    );

    it("1: a signal that is first read after the return follows its caller's too", async () => {
      const controller = new AbortController();
      let context!: TaskContext;
      await make()((given) => void (context = given), { signal: controller.signal });
      const { signal } = context;
      controller.abort('late');
      expect(signal.reason).toBe('late');
    });

    itAtScale(
      "1, 7: the functions' signals share one listener on the caller's, which is removed once they are collected",
      async () => {
        const run = make();
        const { signal } = new AbortController();
        const held = [await signalFrom(run, { signal }), await signalFrom(run, { signal })];
        await flush();
        expect(listenersOn(signal)).toBe(1);
        held.length = 0;
        await collectGarbage(() => listenersOn(signal) === 0);
        expect(listenersOn(signal)).toBe(0);
      },
    );
  }

  it("1: success aborts nothing, and the call's timeout ends with it", async () => {
    const signal = await signalFrom(make(), { timeout: 50, ...(timesRuns && { runTimeout: 20 }) });
    await advance(100);
    expect(signal.aborted).toBe(false);
  });

  it('gives a context that can be spread, and a signal that can be shared', async () => {
    const warn = vi.spyOn(process, 'emitWarning');
    let copy!: TaskContext;
    await make()((context) => {
      copy = { ...context };
      for (const _ of range(20)) context.signal.addEventListener('abort', () => {});
      expect(copy.signal).toBe(context.signal);
    });
    expect(copy.signal).toBeInstanceOf(AbortSignal);
    expect(warn).not.toHaveBeenCalled();
  });

  itAtScale("7: keeps neither the function, its result nor its caller's store", async () => {
    const run = make();
    const storage = new AsyncLocalStorage();
    const { signal } = new AbortController();
    const kept: AbortSignal[] = [];
    const released = await isReleased((item) =>
      storage.run(item, () => run(async (context) => (kept.push(context.signal), item), { signal })),
    );
    storage.disable();
    expect(released).toBe(true);
    await run(() => kept, { signal });
  });

  it('8: the function sees the store of its caller, or of its owner if it serves many callers', async () => {
    const storage = new AsyncLocalStorage();
    const run = storage.run('owner', make);
    let seen: unknown;
    await storage.run('caller', () => run(() => void (seen = storage.getStore())));
    storage.disable();
    expect(seen).toBe(shared ? 'owner' : 'caller');
  });

  if (!plain)
    itAtScale('7: functions that each start the next do not recurse', async () => {
      const run = make();
      const { promise, open, fail } = gate();
      const depths = new Set<number>();
      let left = 1500;
      const step = () => {
        if (left % 500 === 0) {
          depths.add(stackDepth());
        }
        if (--left === 0) open();
        else run(step).catch(fail);
      };
      run(step).catch(fail);
      await promise;
      expect(Math.max(...depths)).toBeLessThan(1000);
    });

  itAtScale('nesting that is too deep for the stack works, or gets a RangeError', async () => {
    const nest = async (depth: number): Promise<unknown> => depth === 0 || make()(() => nest(depth - 1));
    const unhandled = await unhandledDuring(async () => {
      const outcome = await nest(2000).then(
        () => 'works',
        (error) => error.name,
      );
      expect(['works', 'RangeError']).toContain(outcome);
    });
    expect(unhandled).toEqual([]);
  });

  it.each(['before', 'after'])(
    'a failure just %s its caller has aborted is not an unhandled rejection',
    async (when) => {
      for (const delay of range(4)) {
        const unhandled = await unhandledDuring(async () => {
          const controller = new AbortController();
          const work = gate();
          const result = track(make()(() => work.promise, { signal: controller.signal }));
          await flush();
          const steps = [() => work.fail(new Error('failed')), () => controller.abort('left')];
          if (when === 'after') steps.reverse();
          steps[0]!();
          if (delay > 0) await microtasks(delay);
          steps[1]!();
          await flush();
          expect(result.status).toBe('rejected');
        });
        expect(unhandled).toEqual([]);
      }
    },
  );

  it('awaits a promise of another realm', async () => {
    const work = gate();
    const result = track(make()(() => foreignPromise(work.promise)));
    await flush();
    expect(result.status).toBe('pending');
    work.fail('why');
    await flush();
    expect(result.error).toBe('why');
  });

  it.each([
    ['return', () => {}, undefined],
    ['throw', throws('why'), undefined],
    ['are refused', () => {}, { signal: AbortSignal.abort() }],
  ])('9: a loop of calls that %s yields to the event loop about every 5 ms', async (_, task, options) => {
    vi.useRealTimers();
    const run = make();
    await flush();
    // Each call takes a millisecond on this clock, so the machine's speed does not matter.
    let time = performance.now();
    vi.spyOn(performance, 'now').mockImplementation(() => time);
    let [calls, longest] = [0, 0];
    let turn = setImmediate(function count() {
      calls = 0;
      turn = setImmediate(count);
    });
    for (let total = 0; total < 60; total++, time++) {
      await run(task, options).catch(() => {});
      longest = Math.max(longest, ++calls);
    }
    clearImmediate(turn);
    expect(longest).toBeLessThanOrEqual(24);
  });

  it('9: a used-up time slice changes no outcome', async () => {
    const outcomes = async (spent: boolean) => {
      const run = make();
      await flush();
      if (spent) spendSlice();
      const results = [() => {}, throws('why'), () => {}].map((task) => track(run(task)));
      results.push(track(run(() => {}, { timeout: 0 })));
      await flush();
      await advance(0);
      return results.map(({ status }) => status);
    };
    expect(await outcomes(true)).toEqual(await outcomes(false));
  });

  if (timesRuns) {
    it('5: runTimeout limits the running time alone, and the function keeps its slot', async () => {
      const run = make();
      const [first, second] = [gate(), gate()];
      let signal!: AbortSignal;
      track(run(() => first.promise));
      const result = track(run((context) => (({ signal } = context), second.promise), { runTimeout: 20 }));
      const next = track(run(() => {}));
      if (exclusive) await advance(100);
      first.open();
      await flush();
      await advance(19);
      expect(result.status).toBe('pending');
      await advance(1);
      expect(result.error).toBeInstanceOf(TimeoutError);
      expect(result.error.message).toContain('timed out after 20 ms of running');
      expect([signal.reason, next.status]).toEqual([result.error, exclusive ? 'pending' : 'resolved']);
      second.open();
      await flush();
      expect(next.status).toBe('resolved');
    });

    it.each([0, 20])(
      'a waitTimeout of %i never aborts a function that started at once',
      async (waitTimeout) => {
        const run = make();
        // A pool has a resource ready only after its first call.
        await run(() => {});
        const work = gate();
        const result = track(run(() => work.promise, { waitTimeout }));
        await advance(100);
        work.open();
        await flush();
        expect(result.status).toBe('resolved');
      },
    );

    it.each(['runTimeout', 'waitTimeout'])('checks %s', async (name) => {
      await expect(make()(() => {}, { [name]: -1 })).rejects.toThrow(
        new RegExp(`^${name} must be .*, got -1$`),
      );
    });
  }
});
