// Creates and aborts the signals that millrace itself owns.
import { events } from '#builtins';

/** A function may share its signal among any number of waits, so this turns off Node's warning about many listeners. */
export function newController(): AbortController {
  const controller = new AbortController();
  try {
    events?.setMaxListeners(Infinity, controller.signal);
  } catch {
    // Node refuses a signal that comes from jsdom or a polyfill. Such a signal has no limit to turn off.
  }
  return controller;
}

const MAX_ABORT_DEPTH = 32;
/** How many calls of `abortWith` are on the stack. */
let depth = 0;
const postponed: [AbortController, unknown][] = [];

/**
 * Aborts `controller`. An abort runs listeners, which may abort further signals, so a long chain of nested calls would
 * overflow the stack. An abort that is nested too deeply is therefore postponed, and the outermost call carries it out
 * before it returns.
 */
export function abortWith(controller: AbortController, reason: unknown): void {
  if (depth === MAX_ABORT_DEPTH) {
    postponed.push([controller, reason]);
    return;
  }
  const { signal } = controller;
  // The `abort` of an old polyfill ignores its argument, so we put the reason on the signal ourselves.
  if (!('reason' in signal) && reason !== undefined)
    Object.defineProperty(signal, 'reason', { value: reason });
  depth++;
  try {
    controller.abort(reason);
    if (depth === 1) abortPostponed();
  } finally {
    depth--;
  }
}

function abortPostponed(): void {
  // Each of these aborts may postpone others in its turn.
  while (postponed.length > 0) {
    for (const [controller, reason] of postponed.splice(0)) abortWith(controller, reason);
  }
}
