import { AsyncResource } from 'node:async_hooks';
import { scheduler } from 'node:timers/promises';
import type { CallerContext } from './host.js';

export function captureContext(): CallerContext {
  return new AsyncResource('millrace');
}

/** Calls back after the event loop has had a turn. */
export function nextTurn(callback: () => void): void {
  // Fake timers replace setImmediate but not this. A MessageChannel would not let Node's timers run.
  void scheduler.yield().then(callback);
}
