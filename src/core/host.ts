// What differs between runtimes. The `#host` import picks host-node.ts or host-web.ts.

/** The async context of the moment it was captured. */
export interface CallerContext {
  runInAsyncScope<A extends unknown[], R>(fn: (...args: A) => R, self: undefined, ...args: A): R;
}

/** A value that follows async work, as far as the runtime can track that. */
export interface Store<T> {
  run<R>(value: T, action: () => R): R;
  getStore(): T | undefined;
  disable(): void;
}

/** One listener of one signal, which can be put on and taken off many times. */
export interface AbortListener {
  add(): void;
  remove(): void;
}
