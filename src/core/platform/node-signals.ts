// Tells whether this runtime's `AbortSignal` is Node's own, which needs other treatment than a browser's.
import { events } from '#builtins';
import { isObject } from '../thenable.js';

let usesNodeSignals: boolean | undefined;

export function hasNodeSignals(): boolean {
  usesNodeSignals ??= detectNodeSignals();
  return usesNodeSignals;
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

/**
 * The signals that `AbortSignal.any` has made from `signal`, as far as they can be found. No public API lists them. Some
 * versions of Node keep them in a property of the signal, and where that property is missing, this finds none.
 * So this is best effort. No guarantee may depend on it, and it must not be used to tell which platform this is.
 */
export function combinedSignalsOf(signal: AbortSignal): AbortSignal[] {
  const key = Object.getOwnPropertySymbols(signal).find(
    ({ description }) => description === 'kDependantSignals',
  );
  const references: unknown = key && Reflect.get(signal, key);
  if (!isObject(references) || !(Symbol.iterator in references)) return [];
  return [...(references as Iterable<Partial<WeakRef<AbortSignal>>>)].flatMap((one) => one.deref?.() ?? []);
}
