// `#builtins` gives the parts of Node that millrace uses, or `undefined` for each part that the runtime lacks. The
// `imports` field of package.json picks this file, builtins-node.ts or builtins-workerd.ts.
//
// This version works on any runtime. It imports none of Node's modules, so it loads in a browser. It asks `process` for
// the modules instead, because Jest's jsdom environment picks the browser's version although it runs on Node.
import type * as Hooks from 'node:async_hooks';
import type * as Events from 'node:events';
import type { CallerContext } from './async-context.js';
import { builtinModule, isSupported } from './host-globals.js';

interface ContextHooks {
  readonly AsyncLocalStorage: typeof Hooks.AsyncLocalStorage | undefined;
  readonly AsyncResource: new (type: string, options?: Hooks.AsyncResourceOptions) => CallerContext;
}

interface Timers {
  readonly scheduler: { yield(): Promise<void> };
  /**
   * Present only on a runtime where each request has its own timers and I/O. It asks for a turn of the event loop in
   * the current request, and calls `onTurn` after that turn. It returns a function that makes `resume` run as part of
   * the current request, even if another request calls that function.
   */
  bindToRequest?(resume: () => void, onTurn: () => void): () => void;
}

/** One listener of one signal, which can be added and removed many times. */
export interface AbortListener {
  add(): void;
  remove(): void;
}

interface Signals extends Pick<
  typeof Events.EventEmitter,
  'addAbortListener' | 'getEventListeners' | 'setMaxListeners'
> {
  readonly HotListener?: new (signal: AbortSignal, listener: () => void) => AbortListener;
}

export interface Builtins {
  asyncHooks: ContextHooks | undefined;
  events: Signals | undefined;
  timers: Timers | undefined;
}

/**
 * Next.js's edge runtime gives no module through `process`, but has `AsyncLocalStorage` as a global, and keeps each
 * request's headers and cookies in it. If we captured no context there, a function that had waited in a shared queue
 * would see another request's cookies. So we capture contexts with that class's `snapshot`.
 */
function hooksFromGlobal(): ContextHooks | undefined {
  const { AsyncLocalStorage } = globalThis as unknown as typeof Hooks;
  if (!isSupported(() => AsyncLocalStorage.snapshot())) return undefined;
  class AsyncResource {
    readonly #run = AsyncLocalStorage.snapshot();

    runInAsyncScope<A extends unknown[], R>(fn: (...args: A) => R, _self: undefined, ...args: A): R {
      return this.#run(fn, ...args);
    }
  }
  return { AsyncLocalStorage, AsyncResource };
}

export const asyncHooks: Builtins['asyncHooks'] = builtinModule('node:async_hooks') ?? hooksFromGlobal();
export const events: Builtins['events'] = builtinModule('node:events');
export const timers: Builtins['timers'] = builtinModule('node:timers/promises');
