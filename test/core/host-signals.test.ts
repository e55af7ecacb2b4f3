// Signals that are not Node's: a polyfill's, which has no reason, and a browser's, whose `any` does not leak.
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { listenersOn, range } from '../support/async.js';

class BareSignal extends EventTarget {
  aborted = false;
}

class BareController {
  readonly signal = new BareSignal();

  abort() {
    if (this.signal.aborted) return;
    this.signal.aborted = true;
    this.signal.dispatchEvent(new Event('abort'));
  }
}

/** A browser's signal. Its `any` follows the source signals without adding listeners. */
class BrowserSignal extends BareSignal {
  reason: unknown;
  readonly composites: BrowserSignal[] = [];

  static any(sources: BrowserSignal[]) {
    const composite = new BrowserSignal();
    for (const source of sources) {
      if (!(source instanceof BrowserSignal)) throw new TypeError('it is not an AbortSignal');
      if (source.aborted) composite.end(source.reason);
      else source.composites.push(composite);
    }
    return composite;
  }

  end(reason: unknown) {
    if (this.aborted) return;
    this.aborted = true;
    this.reason = reason;
    this.dispatchEvent(new Event('abort'));
    for (const composite of this.composites) composite.end(reason);
  }
}

class BrowserController {
  readonly signal = new BrowserSignal();

  abort(reason: unknown) {
    this.signal.end(reason);
  }
}

const NodeController = AbortController;

function useSignals(controller: unknown, signal: unknown) {
  beforeEach(() => {
    vi.resetModules();
    vi.doMock('#builtins', () => ({ asyncHooks: undefined, events: undefined, timers: undefined }));
    vi.stubGlobal('AbortController', controller);
    vi.stubGlobal('AbortSignal', signal);
  });
  afterEach(() => {
    vi.doUnmock('#builtins');
    vi.unstubAllGlobals();
    vi.resetModules();
  });
}

const loadContext = () => import('../../src/core/run/context.js');
const loadMutex = async () => new (await import('../../src/sync/mutex.js')).Mutex();

describe("with a polyfill's signals", () => {
  useSignals(BareController, BareSignal);

  it('every call on an aborted signal rejects with the same AbortError', async () => {
    const mutex = await loadMutex();
    const controller = new AbortController();
    const { signal } = controller;
    await mutex.acquire();
    const waits = range(2).map(() => mutex.acquire({ signal }));
    controller.abort();
    waits.push(mutex.acquire({ signal }));
    const errors = await Promise.all(waits.map((wait) => wait.catch((error: unknown) => error)));
    expect(errors[0]).toMatchObject({ name: 'AbortError', message: 'the signal was aborted' });
    expect(new Set(errors).size).toBe(1);
  });

  it("a function's signal has the reason for which it was aborted", async () => {
    const { Context } = await loadContext();
    const context = new Context();
    const { signal } = context;
    let seen: unknown;
    signal.addEventListener('abort', () => (seen = signal.reason));
    Context.abort(context, 'why');
    expect(seen).toBe('why');
  });

  it("a function's signal follows the caller's after the call, though there is no `any`", async () => {
    const mutex = await loadMutex();
    const controller = new AbortController();
    const left = await mutex.run(({ signal }) => signal, { signal: controller.signal });
    expect(left.aborted).toBe(false);
    controller.abort();
    expect(left).toMatchObject({ aborted: true, reason: { name: 'AbortError' } });
  });

  it("a call with no FinalizationRegistry leaves no listener on the caller's signal", async () => {
    const mutex = await loadMutex();
    vi.stubGlobal('FinalizationRegistry', undefined);
    const { signal } = new AbortController();
    const left = await mutex.run((context) => context.signal, { signal });
    expect([left.aborted, listenersOn(signal)]).toEqual([false, 0]);
  });
});

describe("with a browser's signals", () => {
  useSignals(BrowserController, BrowserSignal);

  it("a function's signal follows the caller's after the call, with no listener on it", async () => {
    const mutex = await loadMutex();
    const controller = new AbortController();
    const left = await mutex.run(({ signal }) => signal, { signal: controller.signal });
    expect([left.aborted, listenersOn(controller.signal)]).toEqual([false, 0]);
    controller.abort('late');
    expect(left.reason).toBe('late');
  });

  it("a function has a single signal, whose abort does not abort the caller's signal", async () => {
    const { Context } = await loadContext();
    const caller = new AbortController().signal;
    const context = new Context(caller);
    const { signal } = context;
    expect(context.signal).toBe(signal);
    Context.abort(context, 'why');
    expect([signal.reason, caller.aborted]).toEqual(['why', false]);
  });

  it("a lazily created caller's signal is not requested until the call ends", async () => {
    const { Context } = await loadContext();
    const controller = new AbortController();
    const demand = vi.fn(() => controller.signal);
    const context = new Context(demand);
    const { signal } = context;
    expect(demand).not.toHaveBeenCalled();
    Context.endCall(context);
    controller.abort('late');
    expect(signal.reason).toBe('late');
  });

  it("a caller's signal that `any` refuses is still followed", async () => {
    const mutex = await loadMutex();
    const controller = new NodeController();
    const left = await mutex.run(({ signal }) => signal, { signal: controller.signal });
    controller.abort('late');
    expect(left.reason).toBe('late');
  });
});
