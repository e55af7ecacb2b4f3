import { asyncHooks } from '#builtins';
import { ifSupported } from '../core/platform/host-globals.js';

/** The methods of `AsyncLocalStorage` that the deadlock detector uses. Not every runtime has that class. */
export interface AsyncStore<T> {
  run<R>(value: T, action: () => R): R;
  getStore(): T | undefined;
  disable(): void;
}

export function createAsyncStore<T>(): AsyncStore<T> {
  const fallback = createSynchronousStore<T>();
  let storage: AsyncStore<T> | undefined;

  // On workerd, `AsyncLocalStorage` may become available only after the Worker has loaded. So each call looks for the
  // class again.
  function bestStore(): AsyncStore<T> {
    const Storage = asyncHooks?.AsyncLocalStorage;
    return Storage === undefined ? fallback : (storage ??= new Storage<T>());
  }

  return {
    run: (value, action) => bestStore().run(value, action),
    getStore: () => bestStore().getStore(),
    // On Node, `disable` removes a hook that slows down every promise. workerd has no such hook, and its `disable` throws.
    disable: () => ifSupported(() => storage?.disable()),
  };
}

/** For a runtime without `AsyncLocalStorage`. The value is visible only until the first `await` in `action`. */
function createSynchronousStore<T>(): AsyncStore<T> {
  let current: T | undefined;
  return {
    run(value, action) {
      const outer = current;
      current = value;
      try {
        return action();
      } finally {
        current = outer;
      }
    },
    getStore: () => current,
    disable() {},
  };
}
