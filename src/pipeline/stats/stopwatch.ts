import { glance } from '../../core/schedule/now.js';
import { nextTurn } from '../../core/platform/event-loop.js';
import { timersAreFake } from '../../core/schedule/timers.js';
import { hooks } from '../../core/hooks.js';

export interface Timed {
  /** `ms` have passed since the last reading. */
  addElapsed(ms: number): void;
  /** The turn of the event loop has ended, or the run has. */
  endTurn(): void;
}

/**
 * The stopwatches that wait for the end of this turn. A turn may have thousands of short runs, so they share one
 * callback.
 */
const watching: Stopwatch[] = [];

function turnEnded(): void {
  for (const stopwatch of watching.splice(0)) if (!stopwatch.stopped) stopwatch.endTurn();
}

/** The clock that the meters of one run share, so that each reading serves them all. */
export class Stopwatch {
  stopped = false;
  #meters: Timed[] = [];
  #time: number | undefined;
  #watching = false;

  add(meter: Timed): void {
    this.#meters.push(meter);
  }

  /** Brings every meter up to the present, and returns the time. */
  read(): number {
    const time = glance();
    const ms = time - (this.#time ?? time);
    this.#time = time;
    for (const meter of this.#meters) meter.addElapsed(ms);
    return time;
  }

  /** Reads the clock for the last time. */
  stop(): number {
    const time = this.endTurn();
    this.stopped = true;
    this.#meters = [];
    return time;
  }

  /**
   * Arranges for `endTurn` to be called when this turn of the event loop ends. Returns false under fake time, which
   * moves in jumps that samples would miss.
   */
  watchTurn(): boolean {
    if (timersAreFake() || hooks.scheduler !== undefined) return false;
    if (!this.#watching && watching.push(this) === 1) nextTurn(turnEnded);
    this.#watching = true;
    return true;
  }

  /** Reads the clock, and has the meters start again with exact timing. */
  endTurn(): number {
    const time = this.read();
    this.#watching = false;
    for (const meter of this.#meters) meter.endTurn();
    return time;
  }
}
