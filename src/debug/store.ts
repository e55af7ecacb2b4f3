import { asyncHooks } from '#builtins';
import { ifSupported } from '../core/platform/host-globals.js';

/** A value that follows async work, as far as the runtime can track that. */
export interface Store<T> {
  run<R>(value: T, action: () => R): R;
  getStore(): T | undefined;
  disable(): void;
}

export function createStore<T>(): Store<T> {
  const Storage = asyncHooks?.AsyncLocalStorage;
  if (Storage === undefined) return synchronousStore();
  const storage = new Storage<T>();
  return {
    run: (value, action) => storage.run(value, action),
    getStore: () => storage.getStore(),
    // On workerd `disable` throws, and there is no hook on promises to remove.
    disable: () => ifSupported(() => storage.disable()),
  };
}

/** With no async context, the value lasts until the action's first `await`. */
function synchronousStore<T>(): Store<T> {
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
