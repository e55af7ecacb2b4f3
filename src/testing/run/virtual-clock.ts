// Code takes no time. Time passes only while a timer or a yield is waited for, or under a loop that would keep it still.
// Invariants:
// - Timers fire in the order in which they are due.
// - A timer is up to 2 ms late, and a yield takes any time up to the next timer. Neither is decided until it can matter.
import { Heap, type HeapNode } from '../../core/heap.js';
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
  readonly timers: Set<Timer>;
}

const LATENESS = [0, 1, 2];
/** How long a yield may take when the scenario reads the clock: enough to outlast a short lease, a long one, and a day. */
const DURATIONS = [0, 30, 3000, 100_000_000];
const FIRST_NUDGE_MS = 5;
/** After this many readings in one step, the scenario is taken to spin until the clock moves. */
const SPINNING_READS = 10_000;

export class VirtualClock {
  time = 0;
  /** The timers due by this time may fire while callers are held back, as they do in one phase of the event loop. */
  firingUntil = 0;
  readonly #moments = new Map<number, Moment>();
  readonly #soonest = new Heap<Moment>((a, b) => a.due < b.due);
  readonly #choose: (delays: readonly number[], after: 'timer' | 'yield') => number;
  /** What has just been waited for, while its delay is undecided. */
  #drifting: 'timer' | 'yield' | undefined;
  #reads = 0;
  #starved: Moment | undefined;
  #nudge = FIRST_NUDGE_MS;

  constructor(choose: (delays: readonly number[], after: 'timer' | 'yield') => number) {
    this.#choose = choose;
  }

  get nextDue(): number {
    return this.#soonest.first?.due ?? Infinity;
  }

  /** Those that are due first, in the order in which they were set. */
  get next(): Iterable<Timer> {
    return this.#soonest.first?.timers ?? [];
  }

  get timers(): Timer[] {
    return [...this.#moments.values()].flatMap(({ timers }) => [...timers]);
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
      this.#moments.set(timer.due, (moment = { due: timer.due, timers: new Set(), place: -1 }));
      this.#soonest.push(moment);
    }
    moment.timers.add(timer);
  }

  remove(timer: Timer): void {
    const moment = this.#moments.get(timer.due);
    if (!moment?.timers.delete(timer) || moment.timers.size > 0) return;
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
    this.#reads = 0;
  }

  /** To be called now and then while no timer fires. It moves time on, twice as far each time, for one that starves. */
  nudge(): void {
    const moment = this.#soonest.first;
    if (moment === undefined || moment.due <= this.time) return;
    if (moment !== this.#starved) {
      this.#starved = moment;
      this.#nudge = FIRST_NUDGE_MS;
      return;
    }
    this.firingUntil = this.time = Math.min(this.time + this.#nudge, moment.due);
    this.#nudge *= 2;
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
      this.time += this.#choose(gap === Infinity ? shorter : [...shorter, gap], after);
    }
  }
}
