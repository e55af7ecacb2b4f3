import { describe, expect, it, vi } from 'vitest';
import { startTimer } from '../../src/core/clock.js';
import * as node from '../../src/core/host-node.js';
import * as web from '../../src/core/host-web.js';
import { listenersOn, microtasks, throws } from '../support/async.js';

describe.each(Object.entries({ node, web }))('the %s host', (_, host) => {
  it('runs a function in a captured context', () => {
    expect(host.captureContext().runInAsyncScope((a: number, b: number) => a - b, undefined, 3, 1)).toBe(2);
  });

  it('calls back after the microtasks', async () => {
    const called = vi.fn();
    const turn = new Promise<void>((resolve) => host.nextTurn(resolve)).then(called);
    await microtasks(100);
    expect(called).not.toHaveBeenCalled();
    await turn;
  });

  it('puts an abort listener on, takes it off, and puts it on again', () => {
    const controller = new AbortController();
    const heard = vi.fn();
    const listener = host.abortListener(controller.signal, heard);
    listener.add();
    listener.remove();
    expect(listenersOn(controller.signal)).toBe(0);
    listener.add();
    controller.abort();
    expect(heard).toHaveBeenCalledOnce();
  });

  it('has a store that nests, and survives a throw', () => {
    const store = host.createStore<string>();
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
