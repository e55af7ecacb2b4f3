// What differs between runtimes. The `#host` import picks host-node.ts or host-web.ts.

/** The async context of the moment it was captured. */
export interface CallerContext {
  runInAsyncScope<A extends unknown[], R>(fn: (...args: A) => R, self: undefined, ...args: A): R;
}
