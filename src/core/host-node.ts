import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { scheduler } from 'node:timers/promises';
import type { AbortListener, CallerContext, Store } from './host.js';
import { NodeAbortListener } from './hot-signal.js';

/** The defaults. Node's own empty options are a dictionary, which is slow to read. */
const RESOURCE_OPTIONS = { requireManualDestroy: false };

export function captureContext(): CallerContext {
  return new AsyncResource('millrace', RESOURCE_OPTIONS);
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
