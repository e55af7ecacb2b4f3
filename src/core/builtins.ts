// `#builtins` for any runtime: the parts of Node that millrace uses, or `undefined` for each that is not there.
// It imports nothing, so it loads in a browser, and still finds them in Jest's jsdom environment.
import type * as Hooks from 'node:async_hooks';
import type * as Events from 'node:events';
import type * as Timers from 'node:timers/promises';

export interface Builtins {
  hooks: Pick<typeof Hooks, 'AsyncLocalStorage' | 'AsyncResource'> | undefined;
  events: Pick<typeof Events.EventEmitter, 'addAbortListener' | 'setMaxListeners'> | undefined;
  timers: Pick<typeof Timers, 'scheduler'> | undefined;
}

const node = (globalThis as { process?: Partial<NodeJS.Process> }).process;

export const hooks: Builtins['hooks'] = node?.getBuiltinModule?.('node:async_hooks');
export const events: Builtins['events'] = node?.getBuiltinModule?.('node:events');
export const timers: Builtins['timers'] = node?.getBuiltinModule?.('node:timers/promises');
