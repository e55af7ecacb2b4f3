// How waits listen to a signal, especially to a signal that a loop passes to every call.
import { Channel } from 'millrace';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { startWatch } from '../../src/core/signal/watch.js';
import { HotListener } from '../../src/core/signal/hot-listener.js';
import { type Scheduler, hooks } from '../../src/core/hooks.js';
import { flush, listenersOn, range, track } from '../support/async.js';

/** Starts and ends many waits on `signal` without yielding to the event loop. */
function loopOn(signal: AbortSignal) {
  const channel = new Channel<number>();
  for (const item of range(40)) {
    void channel.receive({ signal });
    void channel.send(item);
  }
  return channel;
}

describe('a signal that a loop passes to every call', () => {
  afterEach(() => void (hooks.scheduler = undefined));

  it('gets no listener for each wait, and still aborts a wait of the same event loop iteration at once', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    const channel = loopOn(signal);
    const wait = track(channel.receive({ signal }));
    expect([listenersOn(signal), channel.stats().receivers]).toEqual([0, 1]);
    controller.abort('why');
    expect(channel.stats().receivers).toBe(0);
    await flush();
    expect(wait).toEqual({ status: 'rejected', error: 'why' });
  });

  it('aborts a wait that outlasts the event loop iteration', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    const wait = track(loopOn(signal).receive({ signal }));
    await flush();
    expect(listenersOn(signal)).toBe(1);
    controller.abort('why');
    await flush();
    expect(wait).toEqual({ status: 'rejected', error: 'why' });
  });

  it('aborts a wait that begins in a later event loop iteration', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    const channel = loopOn(signal);
    await flush();
    const wait = track(channel.receive({ signal }));
    controller.abort('why');
    await flush();
    expect(wait).toEqual({ status: 'rejected', error: 'why' });
  });

  it('leaves no listener on the signal or its dependent signal after the event loop iteration', async () => {
    const any = vi.spyOn(AbortSignal, 'any');
    const { signal } = new AbortController();
    loopOn(signal);
    await flush();
    const followers = any.mock.results.map(({ value }) => value as AbortSignal);
    any.mockRestore();
    expect([signal, ...followers].map(listenersOn)).toEqual([0, 0]);
  });

  /** How many listeners `signal` has during each of many waits. */
  function listenersDuringLoop(signal: AbortSignal) {
    const listener = new HotListener(signal, () => {});
    return range(40).map(() => {
      listener.add();
      const count = listenersOn(signal);
      listener.remove();
      return count;
    });
  }

  it("is listened to directly if it is a polyfill's", () => {
    const signal = Object.assign(new EventTarget(), { aborted: false }) as AbortSignal;
    expect(new Set(listenersDuringLoop(signal))).toEqual(new Set([1]));
  });

  it('is listened to directly if `any` fails', () => {
    const any = vi.spyOn(AbortSignal, 'any').mockImplementation(() => {
      throw new Error('a source is aborting');
    });
    const counts = listenersDuringLoop(new AbortController().signal);
    any.mockRestore();
    expect(new Set(counts)).toEqual(new Set([1]));
  });

  it('is listened to directly under a scheduler, where the event loop does not run', () => {
    hooks.scheduler = {} as Scheduler;
    expect(new Set(listenersDuringLoop(new AbortController().signal))).toEqual(new Set([1]));
  });
});

it('a listener that is put on an aborted signal is still called', async () => {
  const onAbort = vi.fn();
  new HotListener(AbortSignal.abort(), onAbort).add();
  await flush();
  expect(onAbort).toHaveBeenCalledOnce();
});

it('overlapping waits share one listener, which stays until the last wait ends', async () => {
  const { signal } = new AbortController();
  const add = vi.spyOn(signal, 'addEventListener');
  const channel = new Channel<number>();
  const waits = range(3).map(() => channel.receive({ signal }));
  const counts = range(3).map((item) => (void channel.send(item), listenersOn(signal)));
  expect(counts).toEqual([1, 1, 0]);
  expect(add).toHaveBeenCalledOnce();
  await Promise.all(waits);
});

it("a signal's fan-out is cached only from its second use", () => {
  const { signal } = new AbortController();
  const [first, second, third] = range(3).map(() => {
    const watch = startWatch(signal, { cancel() {} });
    watch.fanOut.remove(watch);
    return watch.fanOut;
  });
  expect(second).not.toBe(first);
  expect(third).toBe(second);
});
