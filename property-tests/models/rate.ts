// What one limiter has to give, worked out from a log of the starts that callers have seen.
export interface RateSpec {
  readonly limit: number;
  readonly interval: number;
  readonly burst: number | undefined;
  readonly countFrom: 'start' | 'finish';
}

const now = () => performance.now();
const ROUNDING = 1e-6;

export class RateModel {
  limit: number;
  interval: number;
  pausedUntil = -Infinity;
  readonly spec: RateSpec;
  /** A window's record: one time for each unit of weight, oldest first. */
  #times: number[] = [];
  /** A bucket's record: how far it is from full. */
  #missing = 0;
  #filledAt = now();
  /** The weight of running tasks that count from their finish, and the part of it that was refunded. */
  #running = 0;
  #refunded = 0;
  // A grant stays granted, so a start is judged by the easiest terms since the last rest.
  #widest: number;
  #surelyPausedUntil = -Infinity;

  constructor(spec: RateSpec) {
    this.spec = spec;
    this.limit = spec.limit;
    this.interval = spec.interval;
    this.#widest = this.capacity;
  }

  get capacity() {
    return this.spec.burst ?? this.limit;
  }

  /** Leaves aside the running tasks. */
  get spent() {
    this.#catchUp();
    return this.spec.burst === undefined ? this.#times.length : this.#missing;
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

  /** Gives whether that was allowed. */
  start(weight: number) {
    const allowed = now() >= this.#surelyPausedUntil && this.used + weight <= this.#widest + ROUNDING;
    if (this.spec.countFrom === 'finish') this.#running += weight;
    else this.#spend(weight);
    return allowed;
  }

  finish(weight: number) {
    if (this.spec.countFrom === 'start') return;
    const refunded = Math.min(this.#refunded, weight);
    this.#running -= weight;
    this.#refunded -= refunded;
    this.#spend(weight - refunded);
  }

  refund(weight: number) {
    const beyond = Math.max(0, Math.floor(weight - this.spent));
    this.#times.splice(0, weight);
    this.#missing = Math.max(0, this.#missing - weight);
    this.#refunded = Math.min(this.#running, this.#refunded + beyond);
  }

  update(limit = this.limit, interval = this.interval) {
    this.#catchUp();
    this.limit = limit;
    this.interval = interval;
    this.#widest = Math.max(this.#widest, this.capacity);
  }

  pauseFor(ms: number) {
    this.pausedUntil = Math.max(this.pausedUntil, now() + ms);
  }

  /** Every grant so far has been logged. */
  rest() {
    this.#widest = this.capacity;
    this.#surelyPausedUntil = this.pausedUntil;
  }

  #spend(weight: number) {
    this.#catchUp();
    this.#missing += weight;
    for (let unit = 0; unit < weight; unit++) this.#times.push(now());
  }

  #catchUp() {
    const time = now();
    this.#times = this.#times.filter((at) => at + this.interval > time);
    this.#missing = Math.max(0, this.#missing - ((time - this.#filledAt) * this.limit) / this.interval);
    this.#filledAt = time;
  }
}
