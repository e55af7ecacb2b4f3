// How waits listen to a signal, above all to one that a loop passes to every call.
import { Channel } from 'millrace';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { startWatch } from '../../src/core/signal/watch.js';
import { HotListener } from '../../src/core/signal/hot-listener.js';
import { type Scheduler, hooks } from '../../src/core/hooks.js';
import { flush, listenersOn, range, track } from '../support/async.js';

/** Makes and ends many waits on `signal`, all in this turn. */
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

  it('is spared a listener for each, and still ends a wait of the same turn at once', async () => {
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

  it('aborts a wait that outlasts the turn', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    const wait = track(loopOn(signal).receive({ signal }));
    await flush();
    expect(listenersOn(signal)).toBe(1);
    controller.abort('why');
    await flush();
    expect(wait).toEqual({ status: 'rejected', error: 'why' });
  });

  it('aborts a wait that begins in a later turn', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    const channel = loopOn(signal);
    await flush();
    const wait = track(channel.receive({ signal }));
    controller.abort('why');
    await flush();
    expect(wait).toEqual({ status: 'rejected', error: 'why' });
  });

  it('leaves no listener after the turn, on itself or on what follows it', async () => {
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

  it("is listened to directly in a scheduler's run, which has no turns", () => {
    hooks.scheduler = {} as Scheduler;
    expect(new Set(listenersDuringLoop(new AbortController().signal))).toEqual(new Set([1]));
  });
});

it('a listener that is put on an aborted signal is still called', async () => {
  const heard = vi.fn();
  new HotListener(AbortSignal.abort(), heard).add();
  await flush();
  expect(heard).toHaveBeenCalledOnce();
});

it('waits that overlap add one listener between them, which stays until the last ends', async () => {
  const { signal } = new AbortController();
  const add = vi.spyOn(signal, 'addEventListener');
  const channel = new Channel<number>();
  const waits = range(3).map(() => channel.receive({ signal }));
  const counts = range(3).map((item) => (void channel.send(item), listenersOn(signal)));
  expect(counts).toEqual([1, 1, 0]);
  expect(add).toHaveBeenCalledOnce();
  await Promise.all(waits);
});

it("a signal's fan-out is kept only from its second use", () => {
  const { signal } = new AbortController();
  const [first, second, third] = range(3).map(() => {
    const watch = startWatch(signal, { cancel() {} });
    watch.fanOut.remove(watch);
    return watch.fanOut;
  });
  expect(second).not.toBe(first);
  expect(third).toBe(second);
});
