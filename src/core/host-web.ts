import type { AbortListener, CallerContext, Store } from './host.js';

const NO_CONTEXT: CallerContext = { runInAsyncScope: (fn, _self, ...args) => fn(...args) };

export function captureContext(): CallerContext {
  return NO_CONTEXT;
}

/** Calls back after the event loop has had a turn. */
export function nextTurn(callback: () => void): void {
  // A message is neither clamped to 4 ms nor faked, as a timer would be.
  const { port1, port2 } = new MessageChannel();
  (port1 as { onmessage?: () => void }).onmessage = () => {
    port1.close();
    callback();
  };
  port2.postMessage(undefined);
}

export function abortListener(signal: AbortSignal, listener: () => void): AbortListener {
  return {
    add: () => signal.addEventListener('abort', listener),
    remove: () => signal.removeEventListener('abort', listener),
  };
}

/** With no async context, the value lasts until the action's first `await`. */
export function createStore<T>(): Store<T> {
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
