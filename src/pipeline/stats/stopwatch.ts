import { glance } from '../../core/schedule/now.js';
import { nextTurn } from '../../core/platform/event-loop.js';
import { timersAreFake } from '../../core/schedule/timers.js';
import { hooks } from '../../core/hooks.js';

export interface Timed {
  /** `ms` have passed since the last reading. */
  pass(ms: number): void;
  /** The turn of the event loop has ended, or the run has. */
  endTurn(): void;
}

/** Those that wait for the end of this turn. They share one callback, since a turn may hold thousands of short runs. */
const watching: Stopwatch[] = [];

function turnEnded(): void {
  for (const stopwatch of watching.splice(0)) if (!stopwatch.stopped) stopwatch.endTurn();
}

/** The clock that the meters of a run share, so that each reading serves them all. */
export class Stopwatch {
  stopped = false;
  #meters: Timed[] = [];
  #time: number | undefined;
  #watching = false;

  add(meter: Timed): void {
    this.#meters.push(meter);
  }

  /** Brings every meter up to the present, and gives that time. */
  read(): number {
    const time = glance();
    const ms = time - (this.#time ?? time);
    this.#time = time;
    for (const meter of this.#meters) meter.pass(ms);
    return time;
  }

  /** `read` for the last time. */
  stop(): number {
    const time = this.endTurn();
    this.stopped = true;
    this.#meters = [];
    return time;
  }

  /** Has `endTurn` called when this turn ends. False under fake time, which jumps, so that no sample stands for it. */
  watchTurn(): boolean {
    if (timersAreFake() || hooks.scheduler !== undefined) return false;
    if (!this.#watching && watching.push(this) === 1) nextTurn(turnEnded);
    return (this.#watching = true);
  }

  /** `read`, after which the meters start afresh. */
  endTurn(): number {
    const time = this.read();
    this.#watching = false;
    for (const meter of this.#meters) meter.endTurn();
    return time;
  }
}
