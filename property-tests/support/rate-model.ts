// The model of one rate limiter. It works out the available capacity from a log of the starts that callers have seen. A
// caller sees its start a few microtasks after the grant, so the log is complete only after a flush.
export interface RateSpec {
  readonly limit: number;
  readonly interval: number;
  readonly burst: number | undefined;
  readonly countFrom: 'start' | 'finish';
}

interface Spend {
  readonly at: number;
  readonly weight: number;
  /**
   * How many flushes came before this spend. Between two flushes, the log may have the spends in another order than the
   * limiter has.
   */
  readonly flushes: number;
  left: number;
  refunded: boolean;
}

const now = () => performance.now();
const ROUNDING = 1e-6;

export class RateModel {
  limit: number;
  interval: number;
  pausedUntil = -Infinity;
  readonly spec: RateSpec;
  /** The state of a sliding window: its spends, oldest first. */
  #spends: Spend[] = [];
  #flushes = 0;
  /** The state of a token bucket: how far the bucket is from full. */
  #missing = 0;
  #filledAt = now();
  /** The weight of running tasks that count from their finish, and the part of it that was refunded. */
  #running = 0;
  #refunded = 0;
  /** The number of those tasks, and of the refunds that were matched to them. */
  #tasks = 0;
  #tasksRefunded = 0;
  // An update or a pause does not undo a grant. So we judge a start by the most generous limits since the last flush.
  #greatestCapacity: number;
  #surelyPausedUntil = -Infinity;

  constructor(spec: RateSpec) {
    this.spec = spec;
    this.limit = spec.limit;
    this.interval = spec.interval;
    this.#greatestCapacity = this.capacity;
  }

  get capacity() {
    return this.spec.burst ?? this.limit;
  }

  /** The weight that has been spent, without the tasks that are still running. */
  get spent() {
    this.#catchUp();
    return this.spec.burst === undefined
      ? this.#spends.reduce((sum, { left }) => sum + left, 0)
      : this.#missing;
  }

  get used() {
    return this.spent + this.#running - this.#refunded;
  }

  get pausedFor() {
    return Math.max(0, this.pausedUntil - now());
  }

  get available() {
    return Math.max(0, Math.floor(this.capacity - this.used + ROUNDING));
  }

  fits(weight: number) {
    return this.pausedFor === 0 && this.used + weight <= this.capacity;
  }

  /** Logs a start, and returns whether the limits allowed that start. */
  start(weight: number) {
    const allowed =
      now() >= this.#surelyPausedUntil && this.used + weight <= this.#greatestCapacity + ROUNDING;
    if (this.spec.countFrom === 'start') this.#spend(weight, weight, false);
    else [this.#running, this.#tasks] = [this.#running + weight, this.#tasks + 1];
    return allowed;
  }

  finish(weight: number) {
    if (this.spec.countFrom === 'start') return;
    const refunded = Math.min(this.#refunded, weight);
    this.#running -= weight;
    this.#refunded -= refunded;
    this.#spend(weight, weight - refunded, this.#tasksRefunded > 0);
    this.#tasks--;
    this.#tasksRefunded = Math.max(0, this.#tasksRefunded - 1);
  }

  refund(weight: number) {
    const beyond = Math.max(0, Math.floor(weight - this.spent));
    const take = (spend: Spend | undefined, part: number) =>
      spend && Object.assign(spend, { left: spend.left - part, refunded: true });
    if (this.spec.burst === undefined) {
      if (take(this.#matchFor(weight), weight)) return;
      if (this.#tasksRefunded < this.#tasks && this.#running - this.#refunded >= weight) {
        this.#refunded += weight;
        this.#tasksRefunded++;
        return;
      }
      take(this.#matchFor(0), 0);
      const whole = this.#spends.find(({ left }) => left >= weight);
      let rest = weight;
      for (const spend of whole ? [whole] : this.#spends) {
        const part = Math.min(rest, spend.left);
        if (part > 0) take(spend, part);
        rest -= part;
      }
    }
    this.#missing = Math.max(0, this.#missing - weight);
    this.#refunded = Math.min(this.#running, this.#refunded + beyond);
  }

  /**
   * Whether the log shows which spends of a window this refund goes to, although the log is incomplete between flushes.
   */
  canPlace(weight: number, isFlushed: boolean) {
    const match = this.#matchFor(weight);
    if (!isFlushed && (match === undefined || match.flushes === this.#flushes)) return false;
    const considered = this.#spends.filter(({ flushes }) => match === undefined || flushes <= match.flushes);
    return !considered.some((a) => considered.some((b) => a.flushes === b.flushes && a.weight !== b.weight));
  }

  update(limit = this.limit, interval = this.interval) {
    this.#catchUp();
    this.limit = limit;
    this.interval = interval;
    this.#greatestCapacity = Math.max(this.#greatestCapacity, this.capacity);
  }

  pauseFor(ms: number) {
    this.pausedUntil = Math.max(this.pausedUntil, now() + ms);
  }

  /** Called after a flush, when every grant so far has been logged. */
  noteFlush() {
    this.#flushes++;
    this.#greatestCapacity = this.capacity;
    this.#surelyPausedUntil = this.pausedUntil;
  }

  #spend(weight: number, left: number, refunded: boolean) {
    this.#catchUp();
    this.#missing += left;
    this.#spends.push({ at: now(), weight, flushes: this.#flushes, left, refunded });
  }

  #matchFor(weight: number) {
    this.#catchUp();
    return this.#spends.find(({ left, refunded }) => !refunded && left > 0 && left >= weight);
  }

  #catchUp() {
    const time = now();
    this.#spends = this.#spends.filter(({ at }) => at + this.interval > time);
    this.#missing = Math.max(0, this.#missing - ((time - this.#filledAt) * this.limit) / this.interval);
    this.#filledAt = time;
  }
}
