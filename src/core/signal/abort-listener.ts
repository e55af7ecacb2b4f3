import { events } from '#builtins';
import type { AbortListener } from '../platform/builtins.js';

export function abortListener(signal: AbortSignal, listener: () => void): AbortListener {
  if (events?.HotListener !== undefined) return new events.HotListener(signal, listener);
  return {
    // Unlike addEventListener, Node's hears the abort even if an earlier listener stops its propagation.
    add: () =>
      events === undefined
        ? signal.addEventListener('abort', listener)
        : events.addAbortListener(signal, listener),
    remove: () => signal.removeEventListener('abort', listener),
  };
}
