import { AsyncLocalStorage, AsyncResource, executionAsyncId } from 'node:async_hooks';
import { scheduler } from 'node:timers/promises';
import type { AbortListener, CallerContext, Store } from './host.js';
import { NodeAbortListener } from './hot-signal.js';

export function captureContext(): CallerContext {
  // The trigger is the default one. Given as a number, it spares Node a slow read of its empty options.
  return new AsyncResource('millrace', executionAsyncId());
}

/** Calls back after the event loop has had a turn. */
export function nextTurn(callback: () => void): void {
  // Fake timers replace setImmediate but not this. A MessageChannel would not let Node's timers run.
  void scheduler.yield().then(callback);
}

export function abortListener(signal: AbortSignal, listener: () => void): AbortListener {
  return new NodeAbortListener(signal, listener);
}

export function createStore<T>(): Store<T> {
  return new AsyncLocalStorage<T>();
}
