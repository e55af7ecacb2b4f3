import { startRealTimer } from '../../core/platform/event-loop.js';

interface Originals {
  readonly _setTimeout?: typeof setTimeout;
  readonly _clearTimeout?: typeof clearTimeout;
}

/**
 * The fake timers of vitest, Jest or Sinon may be installed before this file loads. Their clock keeps the real
 * functions.
 */
const { _setTimeout: set, _clearTimeout: clear } = (setTimeout as { clock?: Originals }).clock ?? {};

/**
 * A fake clock does not affect other threads, so a wait for a thread uses real time. The timer keeps no process alive.
 */
export function afterRealTime(ms: number, fire: () => void): () => void {
  if (set === undefined || clear === undefined) return startRealTimer(ms, fire);
  const handle = set(fire, Math.min(ms, 2 ** 31 - 1));
  handle.unref?.();
  return () => clear(handle);
}
