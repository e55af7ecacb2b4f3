// The signals that millrace makes.
import { events } from '#builtins';

/** Its signal is made to be shared, so Node does not warn of its many listeners. */
export function newController(): AbortController {
  const controller = new AbortController();
  try {
    events?.setMaxListeners(Infinity, controller.signal);
  } catch {
    // It is jsdom's or a polyfill's, which has no limit.
  }
  return controller;
}

/** An abort runs listeners, which abort other signals. Beyond this depth those wait for the stack to unwind. */
const DEEPEST = 32;
let depth = 0;
const postponed: [AbortController, unknown][] = [];

export function abortWith(controller: AbortController, reason: unknown): void {
  if (depth === DEEPEST) return void postponed.push([controller, reason]);
  const { signal } = controller;
  // A polyfill's `abort` may take no reason.
  if (!('reason' in signal) && reason !== undefined)
    Object.defineProperty(signal, 'reason', { value: reason });
  depth++;
  try {
    controller.abort(reason);
    if (depth > 1) return;
    while (postponed.length > 0) for (const next of postponed.splice(0)) abortWith(...next);
  } finally {
    depth--;
  }
}
