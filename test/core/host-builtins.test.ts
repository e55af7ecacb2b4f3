// What millrace looks for in a runtime as it loads, and what it adds.
import events from 'node:events';
import { fileURLToPath } from 'node:url';
import { runInNewContext } from 'node:vm';
import { build } from 'rolldown';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';

beforeEach(() => void vi.resetModules());
afterEach(() => {
  vi.doUnmock('#builtins');
  vi.unstubAllGlobals();
  vi.resetModules();
});

describe("Node's modules", () => {
  const load = async () => ({ ...(await import('../../src/core/platform/builtins.js')) });

  it('are found through `process`, with no import', async () => {
    expect(await load()).toEqual({
      asyncHooks: process.getBuiltinModule('node:async_hooks'),
      events,
      timers: process.getBuiltinModule('node:timers/promises'),
    });
  });

  it.each([
    ['no `process`', undefined],
    ["a bundler's `process`", { env: {} }],
  ])('are undefined where there is %s', async (_, standIn) => {
    // The module loads in a separate realm, because vitest itself needs `process` while a module is being
    // imported.
    const input = fileURLToPath(new URL('../../src/core/platform/builtins.ts', import.meta.url));
    const { output } = await build({ input, output: { format: 'cjs' }, write: false });
    const found = {};
    runInNewContext(output[0].code, { process: standIn, exports: found });
    expect({ ...found }).toStrictEqual({ asyncHooks: undefined, events: undefined, timers: undefined });
  });
});

describe('an abort whose propagation is stopped', () => {
  function stoppedController() {
    const controller = new AbortController();
    controller.signal.addEventListener('abort', (event) => event.stopImmediatePropagation());
    return controller;
  }

  it("still calls the listener when Node's modules were found through `process`", async () => {
    vi.doMock('#builtins', () => ({ asyncHooks: undefined, events, timers: undefined }));
    const { abortListener } = await import('../../src/core/signal/abort-listener.js');
    const controller = stoppedController();
    const onAbort = vi.fn();
    abortListener(controller.signal, onAbort).add();
    controller.abort();
    expect(onAbort).toHaveBeenCalledOnce();
  });
});

describe('the disposal symbols', () => {
  /**
   * Loads the module with a `Symbol` whose only disposal symbols are those in `present`, and returns that
   * `Symbol`.
   */
  async function loadWith(present: object) {
    const real = Symbol;
    const { dispose: _, asyncDispose: __, ...rest } = Object.getOwnPropertyDescriptors(real);
    const older = (description?: string) => real(description);
    Object.assign(Object.defineProperties(older, rest as PropertyDescriptorMap), present);
    vi.stubGlobal('Symbol', older);
    await import('../../src/core/platform/dispose-symbols.js').finally(() => vi.unstubAllGlobals());
    return older as unknown as SymbolConstructor;
  }

  it("match those of Node's own objects, in a Node realm that lacks them", async () => {
    const { dispose, asyncDispose } = await loadWith({});
    expect([dispose, asyncDispose]).toEqual([
      Symbol.for('nodejs.dispose'),
      Symbol.for('nodejs.asyncDispose'),
    ]);
  });

  it('match those of esbuild and Babel, in a browser that lacks them', async () => {
    vi.doMock('#builtins', () => ({ asyncHooks: undefined, events: undefined, timers: undefined }));
    const { dispose, asyncDispose } = await loadWith({});
    expect([dispose, asyncDispose]).toEqual([
      Symbol.for('Symbol.dispose'),
      Symbol.for('Symbol.asyncDispose'),
    ]);
  });

  it('do not replace an earlier polyfill, and can be replaced by a later polyfill', async () => {
    const theirs = Symbol('theirs');
    const symbols = await loadWith({ dispose: theirs });
    expect(symbols.dispose).toBe(theirs);
    expect(Reflect.set(symbols, 'asyncDispose', theirs)).toBe(true);
    expect(Reflect.deleteProperty(symbols, 'asyncDispose')).toBe(true);
  });
});
