// Finds the bugs that need I/O to take the right length of time, such as a reply that comes just after a lease expires.
//
// The orders in orders.ts only permute steps, and seldom hit such a moment. Here each yield is given a latency, and steps
// run in the order of their arrival, as in a network simulator. The latencies are drawn close to the lengths of the
// scenario's own timers, because its debounces, leases and windows are usually that long.
import { type Choice, EXACT_LATENCY, type Progress, type Step, type ScheduleStrategy } from '../run/step.js';
import type { VirtualTimer } from '../run/virtual-clock.js';
import type { Random } from './random.js';

const WEEK_MS = 7 * 86_400_000;
/** Just under, exactly at, and just over a length. */
const OFFSETS = [-2, -1, -1, 0, 1, 1, 3];
/** How many of the latest moments a latency may be measured from. */
const RECENT_MOMENTS = 6;

/** Maps a fraction to a duration from 1 ms to a week, so that each order of magnitude is equally likely. */
export function durationAt(fraction: number): number {
  return Math.round(WEEK_MS ** fraction);
}

/** The answer to a `latency` choice that comes closest to `ms`. */
export function latencyAnswer(ms: number, { count }: Choice): number {
  return ms <= 0 ? 0 : Math.min(EXACT_LATENCY + ms, count - 1);
}

/** Orders one run by arrival times. Its `choose` answers only `latency` choices. */
export class ArrivalOrder implements ScheduleStrategy {
  readonly #random: Random;
  readonly #lengths: readonly number[];
  readonly #slowRate: number;
  readonly #arrivals = new Map<Step, number>();
  /** The times at which things have happened in this run. A lease or a window may have begun at any of them. */
  readonly #moments = [0];
  /** The yield that was picked last: its step's number, and its arrival time. */
  #picked = { step: -1, arrival: 0 };

  /** `lengths` are the durations to aim at, and must not be empty. */
  constructor(random: Random, lengths: readonly number[]) {
    this.#random = random;
    this.#lengths = lengths;
    this.#slowRate = random.among([0.15, 0.3, 0.5, 0.8]);
  }

  pick(options: readonly Step[], ready: number, progress: Progress): number {
    const now = this.#now(progress);
    const times = options.map((step, at) => {
      if (at >= ready) return (step as VirtualTimer).due;
      return step.kind === 'yield' ? this.#arrivalOf(step, now) : -1;
    });
    const earliest = Math.min(...times);
    const index = this.#random.among([...times.keys()].filter((at) => times[at] === earliest));
    this.#picked = { step: progress.steps + 1, arrival: earliest };
    return index;
  }

  choose(choice: Choice, progress: Progress): number {
    // If a yield was the only step that could run, it was never offered to `pick`, and so has no arrival time yet.
    const wasPicked = this.#picked.step === progress.steps;
    const arrival = wasPicked ? this.#picked.arrival : this.#drawArrival(this.#now(progress));
    this.#picked = { step: progress.steps, arrival };
    return latencyAnswer(arrival - progress.time, choice);
  }

  /** The clock moves only when the scenario looks at it, so it may be behind the last arrival. */
  #now({ time }: Progress): number {
    const now = Math.max(time, this.#picked.arrival);
    if (now !== this.#moments.at(-1)) this.#moments.push(now);
    return now;
  }

  #arrivalOf(step: Step, now: number): number {
    const arrival = this.#arrivals.get(step) ?? this.#drawArrival(now);
    this.#arrivals.set(step, arrival);
    return arrival;
  }

  #drawArrival(now: number): number {
    const random = this.#random;
    if (!random.chance(this.#slowRate)) return now + random.among([0, 0, 1, 2]);
    const length = random.among(this.#lengths);
    if (random.chance(0.25)) return now + random.below(2 * length);
    const start = random.among(this.#moments.slice(-RECENT_MOMENTS));
    const arrival = start + length + random.among(OFFSETS);
    return arrival > now ? arrival : now + Math.max(length + random.among(OFFSETS), 0);
  }
}
