// The clock for statistics. A reading costs about as much as a synchronous stage does, so after a few hundred
// exact ones, the rest of that turn of the event loop is sampled.
import { nextTurn } from '#host';
import { now, timersAreFake } from '../core/clock.js';
import { seam } from '../core/seam.js';

const EXACT_READINGS = 256;
/** Prime, so that it does not keep step with a loop. */
const STRIDE = 127;

// In an object, where V8 can change a fraction in place.
const clock = { readings: 0, toSkip: 0, time: 0 };

export function roughNow(): number {
  return --clock.toSkip > 0 ? clock.time : read();
}

function read(): number {
  // Fake time jumps, so a stale reading could be far off.
  const real = !timersAreFake() && seam.scheduler === undefined;
  if (real && ++clock.readings === EXACT_READINGS) nextTurn(() => (clock.readings = clock.toSkip = 0));
  clock.toSkip = real && clock.readings >= EXACT_READINGS ? STRIDE : 0;
  return (clock.time = now());
}
