import { nextTurn } from './turn.js';
import { ignore } from './failure.js';
import { seam } from './seam.js';

/** Above this, `setTimeout` overflows and fires at once. */
const LONGEST_DELAY = 2 ** 31 - 1;

export type StopTimer = () => void;

export function now(): number {
  return seam.scheduler === undefined ? performance.now() : seam.scheduler.now();
}

/** Whether the fake timers of vitest, Jest or Sinon are installed. They all mark `setTimeout` this way. */
export function timersAreFake(): boolean {
  return 'clock' in setTimeout;
}

/**
 * Calls `fire` after `ms`, or never for `Infinity`.
 * A `background` timer keeps no process alive.
 */
export function startTimer(ms: number, fire: () => void, background = false): StopTimer {
  if (ms === Infinity) return ignore;
  if (seam.scheduler !== undefined) return seam.scheduler.setTimer(ms, fire, background);

  let handle: ReturnType<typeof setTimeout>;
  // Kept from now, in case timers are faked or restored before this one ends.
  const clear = clearTimeout;
  const arm = (left: number): void => {
    const part = Math.min(left, LONGEST_DELAY);
    handle = setTimeout(part < left ? () => arm(left - part) : fire, Math.ceil(part));
    // A browser's handle is a number.
    if (background) handle.unref?.();
  };
  arm(ms);
  return () => clear(handle);
}

/** Calls `fire` once everything that is ready has run. It needs no time to pass, real or fake. */
export function afterTurn(fire: () => void): StopTimer {
  if (seam.scheduler !== undefined) return seam.scheduler.setTimer(0, fire, false);
  let stopped = false;
  nextTurn(() => stopped || fire());
  return () => void (stopped = true);
}
