// The clock behind a run's statistics. Each reading adds the time since the last one to every meter, by its state.
// A reading costs more than a quick stage does. So a busy turn of the event loop is read in short samples,
// and the time between them is shared out in the proportions of the run's samples so far.
import { nextTurn } from '#host';
import { now, timersAreFake } from '../core/clock.js';
import { seam } from '../core/seam.js';

/** Readings before the turn's end is watched for. Those after them are sure to hold no idle time. */
const LEAD = 32;
const SAMPLE = 48;
/** Prime, so that the samples do not keep step with a loop. */
const GAP = 4999;

export interface Timed {
  /** `ms` have passed in its present state. */
  accrue(ms: number, sampled: boolean): void;
  /** `times` as long as all the samples has passed unobserved. */
  extrapolate(times: number): void;
}

export class Stopwatch {
  #meters: Timed[] = [];
  #toSkip = 0;
  #inGap = false;
  #readings = 0;
  #sampledMs = 0;
  #time: number | undefined;

  add(meter: Timed): void {
    this.#meters.push(meter);
  }

  /** A meter is about to change its state. */
  tick(): void {
    if (--this.#toSkip < 0) this.#read();
  }

  /** Brings every meter up to the present, and gives that time. */
  update(sampled = false): number {
    const time = now();
    const ms = time - (this.#time ?? time);
    this.#time = time;
    if (sampled) this.#sampledMs += ms;
    // A browser's coarse clock may not have moved during the samples.
    const unobserved = this.#inGap && this.#sampledMs > 0;
    for (const meter of this.#meters) {
      if (unobserved) meter.extrapolate(ms / this.#sampledMs);
      else meter.accrue(ms, sampled);
    }
    return time;
  }

  /** `update` for the last time. */
  stop(): number {
    const time = this.update();
    this.#meters = [];
    return time;
  }

  #read(): void {
    this.update(this.#readings >= LEAD && !this.#inGap);
    this.#inGap = ++this.#readings === LEAD + SAMPLE;
    this.#toSkip = this.#inGap ? GAP : 0;
    if (this.#inGap) this.#readings = LEAD;
    else if (this.#readings === LEAD) this.#watchTurn();
  }

  #watchTurn(): void {
    // Fake time jumps, so no sample could stand for it.
    if (timersAreFake() || seam.scheduler !== undefined) this.#readings = 0;
    else nextTurn(() => this.#endTurn());
  }

  #endTurn(): void {
    if (this.#inGap) this.update();
    this.#inGap = false;
    this.#readings = this.#toSkip = 0;
  }
}
