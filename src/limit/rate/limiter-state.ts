// The state behind one rate limiter. Weight is first held, so that it can still be given back, and then spent.
// Who gets it is decided in lanes.ts, which must hear of every change that may let a claim through.
import type { Alarm } from '../../core/schedule/alarm.js';
import { checkChoice, checkCount, checkPeriod } from '../../core/arguments.js';
import { Heap } from '../../core/collections/heap.js';
import { now } from '../../core/schedule/now.js';
import type { Resource } from '../../core/wait/resource.js';
import { disposedError } from '../../core/run/shutdown.js';
import { tooHeavy } from '../../core/weight.js';
import type { Convoy } from './convoy.js';
import type { Reservation, Lane, Stake } from './scheduler.js';
import { type Usage, SlidingWindow, TokenBucket } from './usage.js';

/** Describes a rate, for a {@link RateLimiter} or for each key of a {@link KeyedLimiter}. */
export interface RateOptions {
  /**
   * The most calls that may start in any period of `interval` milliseconds: a whole number of at least 1.
   *
   * A call with a `weight` counts as that many calls. With `burst`, this is instead the number of tokens that
   * the bucket regains in each `interval`.
   */
  limit: number;
  /** The length of the period that `limit` applies to, in milliseconds. It must be above 0. */
  interval: number;
  /**
   * Makes the limiter a token bucket that holds this many tokens.
   *
   * The bucket starts full, each call takes a token, and `limit` tokens come back evenly over each
   * `interval`. So up to `burst` calls start at once, and the rest follow at a steady rate. One `interval`
   * may then contain as many as `limit + burst` starts.
   *
   * With `burst: 1`, starts are evenly spaced. Timers count whole milliseconds, so that allows at most about
   * 1,000 starts a second.
   *
   * @defaultValue None, so the limiter uses a sliding window.
   */
  burst?: number | undefined;
  /**
   * Whether a task counts against the limit until `interval` after its start, or after its finish.
   *
   * A request reaches its server some time after it starts, and that delay varies. So with `'start'`, the
   * server may see more than `limit` requests in one `interval`. With `'finish'`, a task counts while it runs
   * and for `interval` afterwards, so the limit also holds as the server sees it. In a token bucket, a task's
   * tokens then begin to refill only when the task ends.
   *
   * `acquire`, `tryAcquire` and `acquireAll` cannot tell when your work finishes, so they always count from
   * the moment at which they succeed. Use `run` or a `rateLimiter` option with `'finish'`.
   *
   * @defaultValue `'start'`
   */
  countFrom?: 'start' | 'finish' | undefined;
}

/** `prefix` goes before each option's name in messages. */
export function readRateOptions(options: RateOptions, prefix = ''): RateOptions {
  return {
    limit: checkCount(`${prefix}limit`, options?.limit, 1),
    interval: checkPeriod(`${prefix}interval`, options.interval),
    burst: options.burst === undefined ? undefined : checkCount(`${prefix}burst`, options.burst, 1),
    countFrom: checkChoice(`${prefix}countFrom`, options.countFrom, ['start', 'finish']),
  };
}

const older = (a: { age: number }, b: { age: number }): boolean => a.age < b.age;
const heavier = (a: Stake, b: Stake): boolean => a.weight > b.weight;
/** A bucket's fractions do not add up exactly. */
const ROUNDING = 1e-9;
let budgets = 0;

export class LimiterState implements Resource {
  readonly id = budgets++;
  readonly label: string;
  readonly fromFinish: boolean;
  limit: number;
  interval: number;
  disposed = false;
  /** The lanes whose first claim waits for this limiter. */
  readonly line = new Heap<Lane>(older);
  readonly bookings = new Heap<Reservation>(older);
  /** One for each claim that needs this limiter, wherever it waits. */
  readonly stakes = new Heap<Stake>(heavier);
  /** The lanes of which this is the first limiter, by their keys. */
  lanes: Map<string, Lane> | undefined;
  /** The same for convoys. */
  convoys: Map<string, Convoy> | undefined;
  /** Set only while somebody waits. */
  alarm: Alarm | undefined;
  /** Whether its line is due to be served. */
  stirred = false;
  readonly #burst: number | undefined;
  readonly #meter: Usage;
  #held = 0;
  #holds = 0;
  /** The part of what is held that has been refunded already, and the number of holds that those refunds stand for. */
  #credit = 0;
  #refundedHolds = 0;
  #pausedUntil = -Infinity;

  /** `options` must come from `readRateOptions`. */
  constructor(label: string, { limit, interval, burst, countFrom }: RateOptions) {
    this.label = label;
    this.limit = limit;
    this.interval = interval;
    this.fromFinish = countFrom === 'finish';
    this.#burst = burst;
    this.#meter = burst === undefined ? new SlidingWindow(interval) : new TokenBucket(limit, interval);
  }

  /** The most that can be spent at once. */
  get capacity(): number {
    return this.#burst ?? this.limit;
  }

  get used(): number {
    return Math.ceil(this.#meter.spentAt(now()) - ROUNDING) + this.#held - this.#credit;
  }

  get pausedFor(): number {
    return Math.max(0, this.#pausedUntil - now());
  }

  /** From when it is as good as new, if nothing is held. */
  get recoveredAt(): number {
    return Math.max(this.#pausedUntil, this.#meter.timeOf(0));
  }

  checkWeight(weight: number): number {
    if (weight > this.capacity) throw this.tooHeavy(weight);
    return weight;
  }

  tooHeavy(weight: number): RangeError {
    return tooHeavy(weight, this.capacity, this.label, this.#burst === undefined ? 'limit' : 'burst');
  }

  /** Throws unless `weight` could be granted some day. */
  check(weight: number, operation: string): void {
    this.checkWeight(weight);
    if (this.disposed) throw disposedError(this, operation);
  }

  /** From when `weight` fits. It is `Infinity` while that depends on weight that is held. */
  readyAt(weight: number): number {
    const most = this.#room - weight;
    return most < 0 ? Infinity : Math.max(this.#pausedUntil, this.#meter.timeOf(most));
  }

  /** Whether `booking` would still fit at its time, if `weight` were granted at `time`. */
  leavesRoom(weight: number, time: number, booking: Reservation): boolean {
    const at = Math.max(time, booking.at);
    // There is no telling when a task will finish.
    const spent = this.fromFinish
      ? this.#meter.spentAt(at) + weight
      : this.#meter.spentAfter(weight, time, at);
    return spent + booking.weight <= this.#room + ROUNDING;
  }

  hold(weight: number): void {
    this.#held += weight;
    this.#holds++;
  }

  /** Ends a hold unspent. A refund was not meant for it, so that stays with what is still held. */
  letGo(weight: number): void {
    this.#held -= weight;
    this.#credit = Math.min(this.#credit, this.#held);
    this.#refundedHolds = Math.min(this.#refundedHolds, --this.#holds);
  }

  spendHeld(weight: number): void {
    const credit = Math.min(this.#credit, weight);
    this.#held -= weight;
    this.#credit -= credit;
    this.#holds--;
    const refunded = this.#refundedHolds > 0;
    if (refunded) this.#refundedHolds--;
    this.#meter.spend(weight - credit, now(), refunded);
  }

  /** In a window each refund goes to a spend of its own. On the oldest alone, it would expire with that and free nothing. */
  refund(weight: number): void {
    const meter = this.#meter;
    if (meter instanceof SlidingWindow && (meter.match(weight, now()) || this.#matchHold(weight))) return;
    const rest = Math.floor(weight - meter.refund(weight, now()));
    this.#credit = Math.min(this.#held, this.#credit + rest);
  }

  update(limit: number, interval: number): void {
    this.#meter.update(limit, interval, now());
    this.limit = limit;
    this.interval = interval;
  }

  pauseFor(ms: number): void {
    this.#pausedUntil = Math.max(this.#pausedUntil, now() + ms);
  }

  describe(): string {
    const paused = this.pausedFor > 0 ? `paused for ${Math.ceil(this.pausedFor)} ms, ` : '';
    const span = this.#burst === undefined ? `in ${this.interval} ms` : 'of its burst';
    return `${paused}${this.used}/${this.capacity} used ${span}, ${this.stakes.size} waiting`;
  }

  /** What is held is younger than any spend. */
  #matchHold(weight: number): boolean {
    if (this.#refundedHolds === this.#holds || this.#held - this.#credit < weight) return false;
    this.#credit += weight;
    this.#refundedHolds++;
    return true;
  }

  get #room(): number {
    return this.capacity - this.#held + this.#credit;
  }
}
