// How a function's signal follows its caller's, where calls are combined.
import { Mutex, retry, scope, type TaskContext, withTimeout } from 'millrace';
import { expect, it } from 'vitest';
import { collectGarbage, flush, gate, listenersOn, range, track } from '../support/async.js';

const signalOf = ({ signal }: TaskContext) => signal;

it("nested calls that each use the previous call's signal do not retain a chain of signals", async () => {
  const controller = new AbortController();
  const mutex = new Mutex();
  const outers: WeakRef<AbortSignal>[] = [];
  const nested = ({ signal }: TaskContext) => {
    outers.push(new WeakRef(signal));
    return mutex.run(signalOf, { signal });
  };
  let { signal } = controller;
  for (const _ of range(20)) signal = await retry(nested, { signal });
  const alive = () => outers.filter((outer) => outer.deref()).length;
  await collectGarbage(() => alive() === 1);
  expect(alive()).toBe(1);
  controller.abort('late');
  expect(signal.reason).toBe('late');
});

it('a signal that is read late is already aborted if a signal between it and the caller has aborted', async () => {
  const { signal } = new AbortController();
  const ended = await scope((s) => s, { signal });
  const context = await withTimeout((context) => context, Infinity, { signal: ended.signal });
  ended.cancel('why');
  expect(context.signal.reason).toBe('why');
});

it('a composite signal with a listener keeps the link of its source, though the function returns nothing', async () => {
  const controller = new AbortController();
  let composite!: AbortSignal;
  const task = ({ signal }: TaskContext) => {
    composite = AbortSignal.any([signal]);
    composite.addEventListener('abort', () => {});
  };
  await withTimeout(task, Infinity, { signal: controller.signal });
  await collectGarbage();
  controller.abort('late');
  expect(composite.reason).toBe('late');
});

it('a composite signal still aborts after a wait on its source has ended', async () => {
  const controller = new AbortController();
  const task = async ({ signal }: TaskContext) => {
    const composite = AbortSignal.any([signal]);
    composite.addEventListener('abort', () => {});
    await withTimeout(Promise.resolve(), Infinity, { signal });
    return { composite };
  };
  const result = await withTimeout(task, Infinity, { signal: controller.signal });
  await collectGarbage();
  controller.abort('late');
  expect(result.composite.reason).toBe('late');
});

it('a composite signal that the functions return keeps the link of each of its sources', async () => {
  const controllers = range(3).map(() => new AbortController());
  const composite = await (async () => {
    const held = gate<AbortSignal>();
    const sources: AbortSignal[] = [];
    const task = ({ signal }: TaskContext) => (sources.push(signal), held.promise);
    const calls = controllers.map(({ signal }) => withTimeout(task, Infinity, { signal }));
    const any = AbortSignal.any(sources.splice(0));
    held.open(any);
    await Promise.all(calls);
    return any;
  })();
  await collectGarbage();
  controllers[1]!.abort('late');
  expect(composite.reason).toBe('late');
});

it("an abort during a scope's cleanup aborts the signals of its finished tasks, and does not fail the scope", async () => {
  const controller = new AbortController();
  const cleanup = gate();
  let left!: AbortSignal;
  const result = track(
    scope(
      async (s) => {
        s.own({ [Symbol.asyncDispose]: () => cleanup.promise });
        left = await s.spawn(signalOf);
      },
      { signal: controller.signal },
    ),
  );
  await flush();
  controller.abort('why');
  await flush();
  expect([left.reason, result.status]).toEqual(['why', 'pending']);
  cleanup.open();
  await flush();
  expect(result.status).toBe('resolved');
});

it("a scope's cleanup leaves no listener on the caller's signal", async () => {
  const { signal } = new AbortController();
  await scope((s) => void s.own({ [Symbol.dispose]() {} }), { signal });
  expect(listenersOn(signal)).toBe(0);
});
