// Captures the caller's `AsyncLocalStorage` stores, so that a function which starts later still sees them.
// On a runtime that has no async context, a captured context does nothing.
import { asyncHooks } from '#builtins';

/** An async context, as it was at the moment of its capture. */
export interface CallerContext {
  runInAsyncScope<A extends unknown[], R>(fn: (...args: A) => R, self: undefined, ...args: A): R;
}

/** Without options, Node uses an empty object of its own that V8 is slow to read. A plain empty object is faster. */
const RESOURCE_OPTIONS = {};
const NO_CONTEXT: CallerContext = { runInAsyncScope: (fn, _self, ...args) => fn(...args) };

export function captureContext(): CallerContext {
  return asyncHooks === undefined ? NO_CONTEXT : new asyncHooks.AsyncResource('millrace', RESOURCE_OPTIONS);
}

/**
 * A context that belongs to no caller. A shared timer or promise can outlast the caller that happened to create it, and
 * would keep that caller's store alive. Create it in this context instead.
 */
export const NOBODY: CallerContext = /* @__PURE__ */ captureContext();
