// How millrace behaves on runtimes with and without Node's modules and a MessageChannel.
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { startTimer } from '../../src/core/schedule/timers.js';
import { listenersOn, microtasks, throws } from '../support/async.js';

describe.each(['Node', 'a browser', 'React Native'])('on %s', (host) => {
  beforeEach(() => {
    vi.resetModules();
    if (host !== 'Node')
      vi.doMock('#builtins', () => ({ asyncHooks: undefined, events: undefined, timers: undefined }));
    if (host === 'React Native') vi.stubGlobal('MessageChannel', undefined);
  });
  afterEach(() => {
    vi.doUnmock('#builtins');
    vi.unstubAllGlobals();
    vi.useRealTimers();
  });

  it('runs a function in a captured context', async () => {
    const { captureContext } = await import('../../src/core/platform/async-context.js');
    expect(captureContext().runInAsyncScope((a: number, b: number) => a - b, undefined, 3, 1)).toBe(2);
  });

  it('calls back after the microtasks, though timers are fake', async () => {
    const { nextTurn } = await import('../../src/core/platform/event-loop.js');
    vi.useFakeTimers();
    const called = vi.fn();
    const turn = new Promise<void>((resolve) => nextTurn(resolve)).then(called);
    await microtasks(100);
    expect(called).not.toHaveBeenCalled();
    await turn;
  });

  it('adds an abort listener, removes it, and adds it again', async () => {
    const { abortListener } = await import('../../src/core/signal/abort-listener.js');
    const controller = new AbortController();
    const onAbort = vi.fn();
    const listener = abortListener(controller.signal, onAbort);
    listener.add();
    listener.remove();
    expect(listenersOn(controller.signal)).toBe(0);
    listener.add();
    controller.abort();
    expect(onAbort).toHaveBeenCalledOnce();
  });

  it('has a store that nests, and survives a throw', async () => {
    const { createAsyncStore } = await import('../../src/debug/async-store.js');
    const store = createAsyncStore<string>();
    const seen = store.run('outer', () => {
      expect(() => store.run('failed', throws('why'))).toThrow('why');
      return [store.run('inner', () => store.getStore()), store.getStore()];
    });
    expect([seen, store.getStore()]).toEqual([['inner', 'outer'], undefined]);
    store.disable();
  });
});

it.each([false, true])(
  'a timer keeps the process alive unless it is in the background (%s)',
  (background) => {
    const setTimer = vi.spyOn(globalThis, 'setTimeout');
    const stop = startTimer(60_000, () => {}, background);
    expect(setTimer.mock.results[0]!.value.hasRef()).toBe(!background);
    stop();
  },
);
