// `#builtins` for any runtime: the parts of Node that millrace uses, or `undefined` for each that is not there.
// It imports nothing, so it loads in a browser, and still finds them in Jest's jsdom environment.
import type * as Hooks from 'node:async_hooks';
import type * as Events from 'node:events';
import type { CallerContext } from './async-context.js';

interface ContextHooks {
  readonly AsyncLocalStorage: typeof Hooks.AsyncLocalStorage | undefined;
  readonly AsyncResource: new (type: string, options?: Hooks.AsyncResourceOptions) => CallerContext;
}

interface Timers {
  readonly scheduler: { yield(): Promise<void> };
  /**
   * Where each request has timers and I/O of its own. Asks for a turn in the running request, which calls `onTurn`,
   * and gives a function that has `resume` run as that request, whichever calls it.
   */
  bindToRequest?(resume: () => void, onTurn: () => void): () => void;
}

/** One listener of one signal, which can be put on and taken off many times. */
export interface AbortListener {
  add(): void;
  remove(): void;
}

interface Signals extends Pick<typeof Events.EventEmitter, 'addAbortListener' | 'setMaxListeners'> {
  readonly HotListener?: new (signal: AbortSignal, listener: () => void) => AbortListener;
}

export interface Builtins {
  asyncHooks: ContextHooks | undefined;
  events: Signals | undefined;
  timers: Timers | undefined;
}

const node = (globalThis as { process?: Partial<NodeJS.Process> }).process;

export const asyncHooks: Builtins['asyncHooks'] = node?.getBuiltinModule?.('node:async_hooks');
export const events: Builtins['events'] = node?.getBuiltinModule?.('node:events');
export const timers: Builtins['timers'] = node?.getBuiltinModule?.('node:timers/promises');
