// AsyncLocalStorage's context, where the runtime has one.
import { asyncHooks } from '#builtins';

/** The async context of the moment it was captured. */
export interface CallerContext {
  runInAsyncScope<A extends unknown[], R>(fn: (...args: A) => R, self: undefined, ...args: A): R;
}

/** The defaults. Node's own empty options are a dictionary, which is slow to read. */
const RESOURCE_OPTIONS = {};
const NO_CONTEXT: CallerContext = { runInAsyncScope: (fn, _self, ...args) => fn(...args) };

export function captureContext(): CallerContext {
  return asyncHooks === undefined ? NO_CONTEXT : new asyncHooks.AsyncResource('millrace', RESOURCE_OPTIONS);
}

/** For a timer or a promise that outlasts the caller who happens to make it, and would keep that caller's store. */
export const NOBODY: CallerContext = /* @__PURE__ */ captureContext();
