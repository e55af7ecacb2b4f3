// Code takes no time. Time passes only while a timer or a yield is waited for, or under a loop that would keep it still.
// Invariants:
// - Timers fire in the order in which they are due.
// - A timer is up to 2 ms late, and a yield takes any time up to the next timer. Neither is decided until it can matter.
import { Heap, type HeapNode } from '../../core/collections/heap.js';
import type { Step } from './step.js';

export interface Timer extends Step {
  /** As it was asked for. */
  readonly ms: number;
  readonly due: number;
  /** A `background` timer is millrace's, and keeps no process alive. */
  readonly source: 'millrace' | 'background' | 'platform';
}

/** The timers that are due at one time. */
interface Moment extends HeapNode {
  readonly due: number;
  /** The platform's by their length, and millrace's under `undefined`. None is empty. */
  readonly lanes: Map<number | undefined, Set<Timer>>;
}

const LATENESS = [0, 1, 2];
/** How long a yield may take when the scenario reads the clock: enough to outlast a short lease, a long one, and a day. */
const DURATIONS = [0, 30, 3000, 100_000_000];
/** The finer durations that a search also tries, from 1 ms to a week. */
const LADDER = [...new Set(Array.from({ length: 51 }, (_, rung) => Math.round(1.5 ** rung)))];
const FIRST_NUDGE_MS = 5;
/** Keeps an endless loop within the range of `Date`. */
const LONGEST_NUDGE_MS = 1e10;
const POLLING_STEPS = 100;
/** After this many readings in one step, the scenario is taken to spin until the clock moves. */
const SPINNING_READS = 10_000;

/** Gives one of `delays`. With `coarse`, those from that index on are the ladder's. */
type ChooseDelay = (delays: readonly number[], after: 'timer' | 'yield', coarse?: number) => number;

const laneOf = ({ source, ms }: Timer): number | undefined => (source === 'platform' ? ms : undefined);

export class VirtualClock {
  time = 0;
  /** The timers due by this time may fire while callers are held back, as they do in one phase of the event loop. */
  firingUntil = 0;
  readonly #moments = new Map<number, Moment>();
  readonly #soonest = new Heap<Moment>((a, b) => a.due < b.due);
  readonly #choose: ChooseDelay;
  /** What has just been waited for, while its delay is undecided. */
  #drifting: 'timer' | 'yield' | undefined;
  #reads = 0;
  /** The steps that read the clock, since the last nudge. */
  #polls = 0;
  /** When the next timer was due, at the last nudge. */
  #starved: number | undefined;
  #nudge = FIRST_NUDGE_MS;

  constructor(choose: ChooseDelay) {
    this.#choose = choose;
  }

  get nextDue(): number {
    return this.#soonest.first?.due ?? Infinity;
  }

  get timers(): Timer[] {
    return [...this.#moments.values()].flatMap(({ lanes }) =>
      [...lanes.values()].flatMap((lane) => [...lane]),
    );
  }

  /** Those that may fire next, in the order in which they were set. Of millrace's it gives at `most` so many. */
  next(most: number): Timer[] {
    const found: Timer[] = [];
    for (const [length, lane] of this.#soonest.first?.lanes ?? []) {
      const full = found.length + (length === undefined ? most : 1);
      for (const timer of lane) if (found.push(timer) === full) break;
    }
    return found.sort((a, b) => a.serial - b.serial);
  }

  now(): number {
    this.#drift(true);
    if (++this.#reads > SPINNING_READS)
      this.firingUntil = this.time += Math.floor(this.#reads / SPINNING_READS);
    return this.time;
  }

  /** When a timer that is set now is due. As on Node, none is due in less than 1 ms. */
  dueIn(ms: number): number {
    this.#drift(false);
    return this.time + Math.max(1, Math.ceil(ms));
  }

  add(timer: Timer): void {
    let moment = this.#moments.get(timer.due);
    if (moment === undefined) {
      this.#moments.set(timer.due, (moment = { due: timer.due, lanes: new Map(), place: -1 }));
      this.#soonest.push(moment);
    }
    moment.lanes.set(laneOf(timer), (moment.lanes.get(laneOf(timer)) ?? new Set<Timer>()).add(timer));
  }

  remove(timer: Timer): void {
    const moment = this.#moments.get(timer.due);
    const lane = moment?.lanes.get(laneOf(timer));
    if (moment === undefined || !lane?.delete(timer)) return;
    if (lane.size === 0) moment.lanes.delete(laneOf(timer));
    if (moment.lanes.size > 0) return;
    this.#moments.delete(timer.due);
    this.#soonest.remove(moment);
  }

  /** `timer` is the next step. */
  fire(timer: Timer): void {
    this.remove(timer);
    if (timer.due > this.time) this.#drifting = 'timer';
    this.time = Math.max(this.time, timer.due);
    this.firingUntil = Math.max(this.firingUntil, timer.due);
  }

  /** The next step ends a wait for something outside, which may have taken time. */
  outsideReturns(): void {
    this.#drifting = 'yield';
  }

  stepped(): void {
    if (this.#reads > 0) this.#polls++;
    this.#reads = 0;
  }

  /** To be called now and then while no timer fires. It moves time on, twice as far each time, for a timer that starves or a loop that polls the clock. */
  nudge(): void {
    const due = this.nextDue;
    const polled = this.#polls >= POLLING_STEPS;
    this.#polls = 0;
    if (due <= this.time || (due === Infinity && !polled)) return;
    if (due !== this.#starved) {
      this.#starved = due;
      this.#nudge = FIRST_NUDGE_MS;
      return;
    }
    this.firingUntil = this.time = Math.min(this.time + this.#nudge, due);
    this.#nudge = Math.min(this.#nudge * 2, LONGEST_NUDGE_MS);
  }

  #drift(read: boolean): void {
    const after = this.#drifting;
    const gap = this.nextDue - this.time;
    this.#drifting = undefined;
    // With no other timer and no reading, nothing could tell.
    if (after === undefined || (gap === Infinity && !read)) return;
    if (after === 'timer') {
      this.time += this.#choose(LATENESS, after);
    } else if (gap > 0) {
      const shorter = read ? DURATIONS.filter((ms) => ms < gap) : [0];
      const coarse = gap === Infinity ? shorter : [...shorter, gap];
      const fine = read ? LADDER.filter((ms) => ms < gap) : [];
      this.time += this.#choose([...coarse, ...fine], after, coarse.length);
    }
  }
}
