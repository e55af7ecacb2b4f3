// The version of `#builtins` for a runtime that is sure to have Node's modules. See builtins.ts.
import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { addAbortListener, getEventListeners, setMaxListeners } from 'node:events';
import { scheduler } from 'node:timers/promises';
import { HotListener } from '../signal/hot-listener.js';
import type { Builtins } from './builtins.js';

export const asyncHooks: Builtins['asyncHooks'] = { AsyncLocalStorage, AsyncResource };
export const events: Builtins['events'] = {
  addAbortListener,
  getEventListeners,
  setMaxListeners,
  HotListener,
};
export const timers: Builtins['timers'] = { scheduler };
