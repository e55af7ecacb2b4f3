import { startRealTimer } from '../../core/platform/event-loop.js';

interface Originals {
  readonly _setTimeout?: typeof setTimeout;
  readonly _clearTimeout?: typeof clearTimeout;
}

/** The fake timers of vitest, Jest and Sinon may have come before this import. Their clock keeps what they replaced. */
const { _setTimeout: set, _clearTimeout: clear } = (setTimeout as { clock?: Originals }).clock ?? {};

/** No fake clock reaches a thread, so a wait for one is in real time. It keeps no process alive. */
export function afterRealTime(ms: number, fire: () => void): () => void {
  if (set === undefined || clear === undefined) return startRealTimer(ms, fire);
  const handle = set(fire, Math.min(ms, 2 ** 31 - 1));
  handle.unref?.();
  return () => clear(handle);
}
