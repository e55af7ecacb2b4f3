// Tells whether this runtime's `AbortSignal` is Node's own, which needs other treatment than a browser's.
import { events } from '#builtins';

let isNodes: boolean | undefined;

export function hasNodeSignals(): boolean {
  isNodes ??= detectNodeSignals();
  return isNodes;
}

function detectNodeSignals(): boolean {
  // Bun and Deno offer Node's modules, but their signals work as a browser's do.
  if (events === undefined || 'Bun' in globalThis || 'Deno' in globalThis) return false;
  try {
    // Under jsdom or a polyfill, the global class is not Node's. Node's functions refuse such a signal.
    events.getEventListeners(new AbortController().signal, 'abort');
    return true;
  } catch {
    return false;
  }
}

/** Whether `signal` is known to have abort listeners. Only Node can list them, so elsewhere the answer is false. */
export function hasAbortListeners(signal: AbortSignal): boolean {
  return events !== undefined && hasNodeSignals() && events.getEventListeners(signal, 'abort').length > 0;
}
