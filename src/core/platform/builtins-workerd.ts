// `#builtins` for workerd, the runtime of Cloudflare Workers. Its requests share millrace's state, but:
// - A request's timers are cancelled when it ends, and the global scope may set none.
// - A request's I/O objects refuse to be used from another's callback. A promise's continuations do run as its maker.
// - `node:async_hooks` is there only under a flag, and under `nodejs_als` only an import finds it. A static import would
//   fail without the flag, and a top-level await would keep bundlers from giving this module to `require`.
import type { CallerContext } from './async-context.js';
import { type Builtins, asyncHooks as withProcess } from './builtins.js';

let found = withProcess;
/** Stands in for the contexts that were captured while the Worker loaded, before the import had finished. */
let atLoad: CallerContext | undefined;
let waitUntil: ((promise: Promise<unknown>) => void) | undefined;

import('node:async_hooks').then(
  (module) => (atLoad = new (found = module).AsyncResource('millrace')),
  () => {},
);
// @ts-expect-error Its types are in a package that nothing else here needs.
import('cloudflare:workers').then(
  (module) => (waitUntil = module.waitUntil),
  () => {},
);

class AsyncResource {
  readonly #resource = found && new found.AsyncResource('millrace');

  runInAsyncScope<A extends unknown[], R>(fn: (...args: A) => R, self: undefined, ...args: A): R {
    const resource = this.#resource ?? atLoad;
    return resource === undefined ? fn(...args) : resource.runInAsyncScope(fn, self, ...args);
  }
}

/** Taken now, before a test can fake it. */
const realSetTimeout = setTimeout;

/** Only a timer lets other timers run here. It is of 1 ms, since a deployed Worker's clock moves only as timers say. */
function turn(): Promise<void> {
  let fire: () => void;
  const promise = new Promise<void>((resolve) => (fire = resolve));
  try {
    realSetTimeout(() => fire(), 1);
  } catch {
    // This is the global scope, where no timer or I/O waits for a turn.
    return Promise.resolve();
  }
  waitUntil?.(promise);
  return promise;
}

/** Resumptions of one request. They share their timers, since a request may have only 10,000. */
interface Batch {
  left: number;
}

let openBatch: Batch | undefined;

async function keepRequestFor(batch: Batch, onTurn: () => void): Promise<void> {
  // No other request runs before the next microtask.
  void Promise.resolve().then(() => (openBatch = undefined));
  await turn();
  onTurn();
  await Promise.resolve();
  // Those that another request released are still on their way, and would be dropped if this one ended.
  while (batch.left > 0) await turn();
}

function bindToRequest(resume: () => void, onTurn: () => void): () => void {
  if (openBatch === undefined) void keepRequestFor((openBatch = { left: 0 }), onTurn);
  const batch = openBatch;
  batch.left++;
  let release: () => void;
  void new Promise<void>((resolve) => (release = resolve)).then(() => {
    batch.left--;
    resume();
  });
  return () => release();
}

export const asyncHooks: Builtins['asyncHooks'] = {
  AsyncResource,
  get AsyncLocalStorage() {
    return found?.AsyncLocalStorage;
  },
};
export const events: Builtins['events'] = undefined;
export const timers: Builtins['timers'] = { scheduler: { yield: turn }, bindToRequest };
