// Chooses the best way to listen for an abort on this runtime.
import { events } from '#builtins';
import type { AbortListener } from '../platform/builtins.js';

export function abortListener(signal: AbortSignal, listener: () => void): AbortListener {
  if (events?.HotListener !== undefined) return new events.HotListener(signal, listener);
  return {
    add() {
      // An earlier listener may call `stopImmediatePropagation`, and our wait would then never end. A listener that
      // was added with Node's `addAbortListener` is called even so.
      if (events === undefined) signal.addEventListener('abort', listener);
      else events.addAbortListener(signal, listener);
    },
    remove: () => signal.removeEventListener('abort', listener),
  };
}
