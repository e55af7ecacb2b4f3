// The version of `#builtins` for workerd, the runtime of Cloudflare Workers. See builtins.ts.
//
// All the requests of a Worker share millrace's state, but workerd keeps them apart in ways that this file works around:
// - A request's timers are cancelled when the request ends, and the global scope may not set any.
// - A request's I/O objects throw if they are used from another request's callback. However, a promise's callbacks
//   always run as part of the request that created the promise.
// - `node:async_hooks` exists only under a compatibility flag, and under `nodejs_als` only an import can find it. A
//   static import would fail without the flag, and a top-level await would stop bundlers from giving this module to
//   `require`. So we import it dynamically, and do without it until it has arrived.
import type { CallerContext } from './async-context.js';
import { type Builtins, asyncHooks as hooksFromProcess } from './builtins.js';

let loadedHooks = hooksFromProcess;
/** Stands in for the contexts that were captured while the Worker loaded, before the import had finished. */
let contextAtLoad: CallerContext | undefined;
let waitUntil: ((promise: Promise<unknown>) => void) | undefined;

import('node:async_hooks').then(
  (module) => {
    loadedHooks = module;
    contextAtLoad = new module.AsyncResource('millrace');
  },
  () => {},
);
// @ts-expect-error The types of this module are in a package that nothing else here needs.
import('cloudflare:workers').then(
  (module) => {
    waitUntil = module.waitUntil;
  },
  () => {},
);

class AsyncResource {
  readonly #resource = loadedHooks && new loadedHooks.AsyncResource('millrace');

  runInAsyncScope<A extends unknown[], R>(fn: (...args: A) => R, self: undefined, ...args: A): R {
    const resource = this.#resource ?? contextAtLoad;
    return resource === undefined ? fn(...args) : resource.runInAsyncScope(fn, self, ...args);
  }
}

/** We save this as the module loads, before a test can replace it with a fake. */
const realSetTimeout = setTimeout;

/**
 * Resolves after a turn of the event loop. On workerd, only waiting for a timer lets other timers run. A deployed
 * Worker's clock advances only by the delays of its timers, so the delay is 1 ms. With 0, no other timer would fall due.
 */
function turn(): Promise<void> {
  let fire: () => void;
  const promise = new Promise<void>((resolve) => (fire = resolve));
  try {
    realSetTimeout(() => fire(), 1);
  } catch {
    // `setTimeout` throws in the global scope. No timer or I/O can be waiting for a turn there.
    return Promise.resolve();
  }
  waitUntil?.(promise);
  return promise;
}

/** Callers of one request that wait to resume. They share a timer, because a request may have only 10,000 timers. */
interface ResumeGroup {
  /** How many of the callers have not resumed yet. */
  waiting: number;
}

/** The group that a new caller joins. */
let openGroup: ResumeGroup | undefined;

/** Keeps the current request from ending until every caller in `group` has resumed. */
async function keepRequestFor(group: ResumeGroup, onTurn: () => void): Promise<void> {
  // Only callers of this request may join the group. No other request can run before the next microtask, so we close
  // the group then.
  void Promise.resolve().then(() => (openGroup = undefined));
  await turn();
  onTurn();
  await Promise.resolve();
  // All requests share the time slice, so another request's timer may be what ends the wait of this group's callers.
  // Those callers then resume a little later, and workerd would drop them if this request had ended.
  while (group.waiting > 0) await turn();
}

function bindToRequest(resume: () => void, onTurn: () => void): () => void {
  if (openGroup === undefined) {
    openGroup = { waiting: 0 };
    void keepRequestFor(openGroup, onTurn);
  }
  const group = openGroup;
  group.waiting++;
  // We create the promise here, so that `resume` runs as part of this request, whichever request calls `release`.
  let release: () => void;
  void new Promise<void>((resolve) => (release = resolve)).then(() => {
    group.waiting--;
    resume();
  });
  return () => release();
}

export const asyncHooks: Builtins['asyncHooks'] = {
  AsyncResource,
  get AsyncLocalStorage() {
    return loadedHooks?.AsyncLocalStorage;
  },
};
export const events: Builtins['events'] = undefined;
export const timers: Builtins['timers'] = { scheduler: { yield: turn }, bindToRequest };
