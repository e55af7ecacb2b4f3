// The time and the timers of a run. Code takes no time. Time passes only while the run waits for a timer or a yield,
// or under a loop that would otherwise keep it still for ever.
//
// Invariants:
// - Timers fire in the order in which they are due.
// - A timer is up to 2 ms late, and a yield takes any time up to the next timer. Each such delay multiplies the number
//   of schedules, so it is decided only when the scenario could notice it: when it reads the clock or sets a timer.
import { Heap, type HeapNode } from '../../core/collections/heap.js';
import type { Decisions } from './decisions.js';
import { EXACT_LATENCY, type Step } from './step.js';

export interface VirtualTimer extends Step {
  /** The delay that was asked for. */
  readonly ms: number;
  readonly due: number;
  /** A `background` timer is a timer of millrace's that keeps no process alive. */
  readonly source: 'millrace' | 'background' | 'platform';
}

/** The timers that are due at the same time. */
interface Moment extends HeapNode {
  readonly due: number;
  /** The platform's timers are grouped by their length, and millrace's are under `undefined`. No group is empty. */
  readonly lanes: Map<number | undefined, Set<VirtualTimer>>;
}

const MOST_LATE_MS = 2;
/** The durations that `exploreAll` gives a yield. They outlast a short lease, a long lease, and a day. */
const STANDARD_LATENCIES = [0, 30, 3000, 100_000_000];
/** Time never jumps further than this, which keeps an endless loop within the range of `Date`. */
const LONGEST_JUMP_MS = 1e10;
const FIRST_NUDGE_MS = 5;
/** If this many steps read the clock between two nudges, we take the scenario to be polling the clock. */
const POLLING_STEPS = 100;
/** After this many readings in one step, we take the scenario to be spinning until the clock moves. */
const SPINNING_READS = 10_000;

const laneOf = ({ source, ms }: VirtualTimer): number | undefined => (source === 'platform' ? ms : undefined);

export class VirtualClock {
  time = 0;
  /** The timers due by this time may fire while callers are held back, as they do in one phase of a real event loop. */
  firingUntil = 0;
  wasRead = false;
  /** The lengths of the timers that have been set. The search tries latencies close to these. */
  readonly timerLengths = new Set<number>();
  readonly #moments = new Map<number, Moment>();
  readonly #soonest = new Heap<Moment>((a, b) => a.due < b.due);
  readonly #decisions: Decisions;
  readonly #onDelay: (text: string) => void;
  /** What the run has just waited for. It is set only until we have decided how long that wait took. */
  #undecided: 'timer' | 'yield' | undefined;
  #isFrozen = false;
  #readsInStep = 0;
  /** Counts the steps that have read the clock since the last nudge. */
  #pollingSteps = 0;
  /** When the next timer was due, as of the last nudge. */
  #dueAtLastNudge: number | undefined;
  #nudgeMs = FIRST_NUDGE_MS;

  constructor(decisions: Decisions, onDelay: (text: string) => void) {
    this.#decisions = decisions;
    this.#onDelay = onDelay;
  }

  get nextDue(): number {
    return this.#soonest.first?.due ?? Infinity;
  }

  get timers(): VirtualTimer[] {
    return [...this.#moments.values()].flatMap(({ lanes }) =>
      [...lanes.values()].flatMap((lane) => [...lane]),
    );
  }

  /** The timers that may fire next, in the order in which they were set. At most `most` of them are millrace's. */
  next(most: number): VirtualTimer[] {
    const found: VirtualTimer[] = [];
    for (const [length, lane] of this.#soonest.first?.lanes ?? []) {
      const full = found.length + (length === undefined ? most : 1);
      for (const timer of lane) {
        found.push(timer);
        if (found.length === full) break;
      }
    }
    return found.sort((a, b) => a.serial - b.serial);
  }

  now(): number {
    this.wasRead = true;
    if (this.#isFrozen) return this.time;
    this.#decideDelay(true);
    this.#readsInStep++;
    if (this.#readsInStep > SPINNING_READS)
      this.#jumpTo(this.time + Math.floor(this.#readsInStep / SPINNING_READS));
    return this.time;
  }

  /** Runs `action`, whose readings of the clock let no time pass. An invariant must not change the run that it checks. */
  whileFrozen(action: () => void): void {
    this.#isFrozen = true;
    try {
      action();
    } finally {
      this.#isFrozen = false;
    }
  }

  /** When a timer that is set now is due. As on Node, no timer is due in less than 1 ms. */
  dueIn(ms: number): number {
    this.#decideDelay(false);
    return this.time + Math.max(1, Math.ceil(ms));
  }

  add(timer: VirtualTimer): void {
    this.timerLengths.add(Math.ceil(timer.ms));
    let moment = this.#moments.get(timer.due);
    if (moment === undefined) {
      moment = { due: timer.due, lanes: new Map(), place: -1 };
      this.#moments.set(timer.due, moment);
      this.#soonest.push(moment);
    }
    moment.lanes.set(laneOf(timer), (moment.lanes.get(laneOf(timer)) ?? new Set<VirtualTimer>()).add(timer));
  }

  remove(timer: VirtualTimer): void {
    const moment = this.#moments.get(timer.due);
    const lane = moment?.lanes.get(laneOf(timer));
    if (moment === undefined || !lane?.delete(timer)) return;
    if (lane.size === 0) moment.lanes.delete(laneOf(timer));
    if (moment.lanes.size > 0) return;
    this.#moments.delete(timer.due);
    this.#soonest.remove(moment);
  }

  /** Call this when `timer` is the next step. */
  fire(timer: VirtualTimer): void {
    this.remove(timer);
    if (timer.due > this.time) this.#undecided = 'timer';
    this.time = Math.max(this.time, timer.due);
    this.firingUntil = Math.max(this.firingUntil, timer.due);
  }

  /** Call this when the next step ends a wait for something outside, which may have taken time. */
  outsideReturns(): void {
    this.#undecided = 'yield';
  }

  /** Call this at the start of each step. */
  stepped(): void {
    if (this.#readsInStep > 0) this.#pollingSteps++;
    this.#readsInStep = 0;
  }

  /**
   * Call this regularly while no timer fires. A busy loop may be waiting for a timer, or polling the clock, and would
   * never end if time stood still. So if the same timer is still waiting, we move the clock forward, twice as far at
   * each call. Such a move is called a *nudge*.
   */
  nudge(): void {
    const due = this.nextDue;
    const isPolled = this.#pollingSteps >= POLLING_STEPS;
    this.#pollingSteps = 0;
    if (due <= this.time || (due === Infinity && !isPolled)) return;
    if (due !== this.#dueAtLastNudge) {
      this.#dueAtLastNudge = due;
      this.#nudgeMs = FIRST_NUDGE_MS;
      return;
    }
    this.#jumpTo(Math.min(this.time + this.#nudgeMs, due));
    this.#nudgeMs = Math.min(this.#nudgeMs * 2, LONGEST_JUMP_MS);
  }

  #jumpTo(time: number): void {
    this.time = time;
    this.firingUntil = time;
  }

  #decideDelay(isReading: boolean): void {
    const waitedFor = this.#undecided;
    if (waitedFor === undefined) return;
    this.#undecided = undefined;
    const gap = this.nextDue - this.time;
    const ms =
      waitedFor === 'timer' ? this.#chooseLateness(gap, isReading) : this.#chooseLatency(gap, isReading);
    if (ms > 0) this.#onDelay(waitedFor === 'timer' ? `the timer was ${ms} ms late` : `that took ${ms} ms`);
    this.time += ms;
  }

  /** `gap` is the time until the next timer. With no other timer and no reading, nothing could notice a late timer. */
  #chooseLateness(gap: number, isReading: boolean): number {
    return gap === Infinity && !isReading ? 0 : this.#decisions.choose('lateness', MOST_LATE_MS + 1);
  }

  #chooseLatency(gap: number, isReading: boolean): number {
    if (gap <= 0) return 0;
    const standard = isReading ? STANDARD_LATENCIES.filter((ms) => ms < gap) : [0];
    if (gap < Infinity) standard.push(gap);
    const count = EXACT_LATENCY + Math.min(gap, LONGEST_JUMP_MS) + 1;
    const answer = this.#decisions.choose('latency', count, standard.length);
    return answer >= EXACT_LATENCY ? answer - EXACT_LATENCY : (standard[answer] ?? 0);
  }
}
