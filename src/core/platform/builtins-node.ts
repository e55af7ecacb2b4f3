// `#builtins` for a runtime that is sure to have Node's modules.
import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { addAbortListener, setMaxListeners } from 'node:events';
import { scheduler } from 'node:timers/promises';
import type { Builtins } from './builtins.js';
import { HotListener } from '../signal/hot-listener.js';

export const asyncHooks: Builtins['asyncHooks'] = { AsyncLocalStorage, AsyncResource };
export const events: Builtins['events'] = { addAbortListener, setMaxListeners, HotListener };
export const timers: Builtins['timers'] = { scheduler };
