// The state behind one rate limiter, or behind the rate of one key of a KeyedLimiter. It keeps the accounts: how much
// weight is held, how much is spent, and when more will fit. scheduler.ts defines those words, and decides who is next.
//
// Any change here may let a waiting request through. So other code only reads this state, and asks the scheduler to
// change it.
import { Heap } from '../../core/collections/heap.js';
import type { MaxWaitingOptions } from '../../core/options.js';
import { disposedError } from '../../core/run/shutdown.js';
import type { Alarm } from '../../core/schedule/alarm.js';
import { now } from '../../core/schedule/now.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitLimit } from '../../core/wait/wait-limit.js';
import { checkRateWeight, type RateOptions, tooHeavyFor } from './rate-options.js';
import {
  isOlder,
  type QueueGroup,
  type RequestPart,
  type RequestQueue,
  type Reservation,
} from './request.js';
import { SlidingWindow, TokenBucket, type Usage } from './usage.js';

/** A token bucket counts in fractions, which do not add up exactly. An error of this size is ignored. */
const ROUNDING = 1e-9;
let nextId = 0;

const isHeavier = (a: RequestPart, b: RequestPart): boolean => a.weight > b.weight;

export class LimiterState implements Resource {
  readonly id = nextId++;
  readonly label: string;
  readonly countsFromFinish: boolean;
  readonly burst: number | undefined;
  limit: number;
  interval: number;
  isDisposed = false;

  // These two fields belong to rate-policy.ts.
  readonly waitLimit: WaitLimit;
  /** The waiting calls of `run`, `acquire` and `acquireAll`. Only those count towards `maxWaiting`. */
  waitingCalls = 0;

  // The next fields belong to the scheduler.
  /** The queues whose heads are waiting for this limiter, oldest first. */
  readonly waitList = new Heap<RequestQueue>(isOlder);
  readonly reservations = new Heap<Reservation>(isOlder);
  /** One part for each waiting request that needs this limiter. The heaviest is first, for `update` to refuse. */
  readonly requestParts = new Heap<RequestPart>(isHeavier);
  /** The queues whose costs have this as their first limiter, by the `keyOf` of those costs. */
  queues: Map<string, RequestQueue> | undefined;
  /** The groups whose shared limiters begin with this one, by the `keyOf` of those limiters. */
  groups: Map<string, QueueGroup> | undefined;
  /** Rings when the first queue on the wait list is due. It is off while nobody waits. */
  alarm: Alarm | undefined;
  /** Whether the scheduler has yet to look at the wait list again. */
  isDirty = false;

  readonly #usage: Usage;
  #heldWeight = 0;
  #holdCount = 0;
  // A task may call `refund` while its own weight is still held. That refund is kept here until the weight is spent.
  #refundedHeldWeight = 0;
  #refundedHoldCount = 0;
  #pausedUntil = -Infinity;

  /** `rate` must come from `readRateOptions`. */
  constructor(label: string, rate: RateOptions, options?: MaxWaitingOptions) {
    const { limit, interval, burst, countFrom } = rate;
    this.label = label;
    this.limit = limit;
    this.interval = interval;
    this.countsFromFinish = countFrom === 'finish';
    this.burst = burst;
    this.waitLimit = new WaitLimit(options);
    this.#usage = burst === undefined ? new SlidingWindow(interval) : new TokenBucket(limit, interval);
  }

  /** The most weight that can be spent at once. */
  get capacity(): number {
    return this.burst ?? this.limit;
  }

  /** The weight that counts against the capacity now, whether it is held or spent. */
  get used(): number {
    return Math.ceil(this.#usage.spentAt(now()) - ROUNDING) + this.#heldWeight - this.#refundedHeldWeight;
  }

  get pausedFor(): number {
    return Math.max(0, this.#pausedUntil - now());
  }

  /** The time from which the limiter is the same as a new one, provided that no weight is held. */
  get recoveredAt(): number {
    return Math.max(this.#pausedUntil, this.#usage.fallsTo(0));
  }

  /** Returns `weight`, or throws if the limiter could never grant that much at once. */
  checkWeight(weight: number): number {
    return checkRateWeight(weight, this, this.label);
  }

  /** Throws if `weight` can never be granted, because it is too large or the limiter has been disposed. */
  checkGrantable(weight: number, operation: string): void {
    this.checkWeight(weight);
    if (this.isDisposed) throw disposedError(this, operation);
  }

  /** The error for a waiting request that the scheduler has refused. */
  refusalOf(weight: number, operation: string): Error {
    return this.isDisposed ? disposedError(this, operation) : tooHeavyFor(weight, this, this.label);
  }

  /** The time from which `weight` fits. It is `Infinity` if some held weight has to be spent or given back first. */
  readyAt(weight: number): number {
    const maxSpent = this.#unheldCapacity - weight;
    return maxSpent < 0 ? Infinity : Math.max(this.#pausedUntil, this.#usage.fallsTo(maxSpent));
  }

  /** Whether `reservation` would still fit when it is due, if `weight` were granted at `time`. */
  leavesRoomFor(reservation: Reservation, weight: number, time: number): boolean {
    const dueAt = Math.max(time, reservation.dueAt);
    // We cannot know when a task will finish. So if weight counts from the finish, we assume that it still counts then.
    const spent = this.countsFromFinish
      ? this.#usage.spentAt(dueAt) + weight
      : this.#usage.spentAfter(weight, time, dueAt);
    return spent + reservation.weight <= this.#unheldCapacity + ROUNDING;
  }

  hold(weight: number): void {
    this.#heldWeight += weight;
    this.#holdCount++;
  }

  /** Ends a hold without spending it. Its task never ran and so made no refund: refunds stay with the other holds. */
  releaseHeld(weight: number): void {
    this.#holdCount--;
    // Under a huge limit, the sum of the holds may have been rounded. That error must not outlive the holds.
    this.#heldWeight = this.#holdCount === 0 ? 0 : this.#heldWeight - weight;
    this.#refundedHeldWeight = Math.min(this.#refundedHeldWeight, this.#heldWeight);
    this.#refundedHoldCount = Math.min(this.#refundedHoldCount, this.#holdCount);
  }

  /** Ends a hold by spending it, less any refund that was made while the weight was held. */
  spendHeld(weight: number): void {
    const refundedWeight = Math.min(this.#refundedHeldWeight, weight);
    const isRefunded = this.#refundedHoldCount > 0;
    this.#refundedHeldWeight -= refundedWeight;
    if (isRefunded) this.#refundedHoldCount--;
    this.releaseHeld(weight);
    this.#usage.spend(weight - refundedWeight, now(), isRefunded);
  }

  /**
   * If every refund came off the oldest spend of a sliding window, the refunds would expire with that spend and free
   * nothing. So we match each refund to a call of its own: a spend if possible, or else a hold, since holds are younger
   * than spends. A refund with no match comes off whatever is spent, and then off whatever is held.
   */
  refund(weight: number): void {
    const usage = this.#usage;
    if (usage instanceof SlidingWindow) {
      if (usage.tryMatchRefund(weight, now()) || this.#tryMatchRefundToHold(weight)) return;
    }
    const rest = Math.floor(weight - usage.refund(weight, now()));
    this.#refundedHeldWeight = Math.min(this.#heldWeight, this.#refundedHeldWeight + rest);
  }

  update(limit: number, interval: number): void {
    this.#usage.update(limit, interval, now());
    this.limit = limit;
    this.interval = interval;
  }

  pauseFor(ms: number): void {
    this.#pausedUntil = Math.max(this.#pausedUntil, now() + ms);
  }

  describe(): string {
    const paused = this.pausedFor > 0 ? `paused for ${Math.ceil(this.pausedFor)} ms, ` : '';
    const span = this.burst === undefined ? `in ${this.interval} ms` : 'of its burst';
    return `${paused}${this.used}/${this.capacity} used ${span}, ${this.requestParts.size} waiting`;
  }

  #tryMatchRefundToHold(weight: number): boolean {
    if (this.#refundedHoldCount === this.#holdCount) return false;
    if (this.#heldWeight - this.#refundedHeldWeight < weight) return false;
    this.#refundedHeldWeight += weight;
    this.#refundedHoldCount++;
    return true;
  }

  get #unheldCapacity(): number {
    return this.capacity - this.#heldWeight + this.#refundedHeldWeight;
  }
}
