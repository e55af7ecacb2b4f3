import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { addAbortListener } from 'node:events';
import { scheduler } from 'node:timers/promises';
import type { CallerContext, Store } from './host.js';

export function captureContext(): CallerContext {
  return new AsyncResource('millrace');
}

/** Calls back after the event loop has had a turn. */
export function nextTurn(callback: () => void): void {
  // Fake timers replace setImmediate but not this. A MessageChannel would not let Node's timers run.
  void scheduler.yield().then(callback);
}

/** Returns the function that removes the listener. */
export function listenForAbort(signal: AbortSignal, listener: () => void): () => void {
  // Unlike addEventListener, this hears the abort even if an earlier listener stops its propagation.
  const subscription = addAbortListener(signal, listener);
  return () => subscription[Symbol.dispose]();
}

export function createStore<T>(): Store<T> {
  return new AsyncLocalStorage<T>();
}
