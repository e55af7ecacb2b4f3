// The state behind a KeyedLimiter. Invariants:
// - A key whose first call could start, but for `total`, is in `turns`. After each start it goes to the back.
// - A call takes its key's slot, its rate and its part of `total` in one step.
// - It starts a moment later. A `pauseFor` in between takes all that back.
// - A key with no calls is kept only in `recovering`, until its rate is as good as new.
import { Alarm } from '../core/alarm.js';
import { show } from '../core/arguments.js';
import { rejected, soon } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { ignore } from '../core/failure.js';
import { Heap } from '../core/heap.js';
import { Job } from '../core/job.js';
import { List } from '../core/list.js';
import { now } from '../core/now.js';
import type { RunOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { disposedError } from '../core/shutdown.js';
import { Starter } from '../core/starter.js';
import { WaitQueue } from '../core/wait-queue.js';
import { isDoomed, listener, timedOut, Waiter } from '../core/waiter.js';
import { Budget, type RateOptions } from './budget.js';
import type { Demand } from './demand.js';
import { changed } from './lanes.js';
import { FREE_PASS, type Pass, Turnstile } from './turnstile.js';

interface Call {
  readonly task: Task<unknown>;
  readonly weight: number;
  demand: Demand | undefined;
}

/** A call that has all it needs, and is about to start. */
interface Grant {
  previous: Grant | undefined;
  next: Grant | undefined;
  readonly waiter: Waiter<Call>;
  readonly pass: Pass;
  revoked: boolean;
}

/** What a caller that starts its own work holds: a key's slot, its rate and a part of `total`. */
export interface Seat {
  /** Whether the key has been paused since. */
  isStale(): boolean;
  /** The work's synchronous part is over. */
  started(): void;
  /** Before `started`, this gives the rate back too. */
  leave(): void;
}

/** For a key that has no rate, and is paused. */
const UNLIMITED: RateOptions = { limit: Infinity, interval: 1, burst: Infinity };

/** One key, and the calls that wait for it. */
class Key extends WaitQueue<Call> implements Owner {
  previous: Key | undefined;
  next: Key | undefined;
  place = -1;
  recoveredAt = 0;
  inTurns = false;
  running = 0;
  pauses = 0;
  grants: List<Grant> | undefined;
  rate: { readonly budget: Budget; readonly turnstile: Turnstile } | undefined;
  readonly parent: Keys;
  readonly value: unknown;

  constructor(parent: Keys, value: unknown) {
    super();
    this.parent = parent;
    this.value = value;
  }

  get label(): string {
    return this.parent.label;
  }

  override remove(waiter: Waiter<Call>): void {
    super.remove(waiter);
    this.parent.waiting--;
  }

  /** Makes a call that has left the queue the first again. */
  putBack(waiter: Waiter<Call>): void {
    waiter.queue = this;
    waiter.next = this.first;
    if (this.first === undefined) this.last = waiter;
    else this.first.previous = waiter;
    this.first = waiter;
    this.size++;
    this.parent.waiting++;
  }

  withdrawn(): void {
    this.parent.review(this);
  }

  spare(): number {
    return Math.min(this.parent.concurrency, this.parent.total) - 1;
  }

  describe(): string {
    const { concurrency, running, total } = this.parent;
    const obstacle = this.rate?.budget.pausedFor ? 'pauseFor' : 'its rate';
    const rate = this.rate?.turnstile.waiting ? `, held up by ${obstacle}` : '';
    const all = total === Infinity ? '' : `; ${running}/${total} running in all`;
    return `key ${show(this.value)}: ${this.running}/${concurrency} running, ${this.size} waiting${rate}${all}`;
  }
}

export class Keys implements Owner {
  readonly label: string;
  readonly concurrency: number;
  readonly total: number;
  readonly rate: RateOptions | undefined;
  running = 0;
  waiting = 0;
  #disposed = false;
  readonly #keys = new Map<unknown, Key>();
  readonly #turns = new List<Key>();
  readonly #recovering = new Heap<Key>((a, b) => a.recoveredAt < b.recoveredAt);
  readonly #sweep = new Alarm(() => this.#forgetRecovered(), true);
  readonly #starter = new Starter();

  constructor(label: string, concurrency: number, total: number, rate: RateOptions | undefined) {
    this.label = label;
    this.concurrency = concurrency;
    this.total = total;
    this.rate = rate;
  }

  /** The keys that are remembered now. */
  get known(): ReadonlyMap<unknown, { readonly running: number; readonly size: number }> {
    this.#forgetRecovered();
    return this.#keys;
  }

  /** `options` must have passed `checkMayStart`. */
  run<T>(
    value: unknown,
    call: Call,
    runTimeout: number | undefined,
    options: RunOptions | undefined,
  ): Promise<T> {
    if (this.#disposed) return rejected(this, 'run', disposedError(this, 'run'));
    const key = this.#keyOf(value);
    const job = new Job(key, options?.signal);
    job.runTimeout = runTimeout;
    const waiter = new Waiter(key, 'run', call, job);
    const pass = this.#passAtOnce(key, call);
    if (pass !== undefined) {
      const result = waiter.wait<T>(options);
      if (this.#starter.mayStartNow) this.#start(key, waiter, pass);
      else this.#startSoon(key, waiter, pass);
      return result;
    }
    const refusal = options?.timeout === 0 ? timedOut(key, 'run', 0) : undefined;
    if (refusal === undefined) this.waiting++;
    const result = refusal ? rejected(key, 'run', refusal) : waiter.join(key).wait<T>(options);
    this.review(key);
    return result;
  }

  /**
   * Gives a seat, or else a claim, which `cancel` withdraws. `answer` then runs inside another's call,
   * with no seat if the claim is withdrawn or the limiter disposed.
   */
  enter(value: unknown, answer: (seat: Seat | undefined) => void): Seat | Waiter {
    if (this.#disposed) throw disposedError(this, 'run');
    const key = this.#keyOf(value);
    const call: Call = { task: ignore, weight: 1, demand: undefined };
    const pass = this.#passAtOnce(key, call);
    if (pass !== undefined) return this.#seat(key, pass);
    this.waiting++;
    const claim = listener(key, 'run', call, answer as (seat: unknown) => void, () => answer(undefined)).join(
      key,
    );
    this.review(key);
    return claim;
  }

  pauseFor(value: unknown, ms: number): void {
    if (this.#disposed) return;
    const key = this.#keyOf(value);
    const { budget, turnstile } = this.#rateOf(key);
    // What it has been granted, and not yet used, must wait too.
    turnstile.release();
    budget.pauseFor(ms);
    if (ms > 0) this.#revokeGrants(key);
    changed(budget);
    this.review(key);
  }

  dispose(): void {
    this.#disposed = true;
    for (const key of this.#keys.values()) key.failAll(() => disposedError(this, 'run'));
    for (const key of this.#keys.values()) this.review(key);
    this.#forgetRecovered();
  }

  /** Something about `key` has changed. Puts it where it belongs, and starts what can start. */
  review(key: Key): void {
    this.#place(key);
    for (let next; this.running < this.total && (next = this.#turns.first);) {
      const waiter = next.first;
      this.#leaveTurns(next);
      // One that is doomed will be back here when it is cancelled.
      const pass = waiter && !isDoomed(waiter) ? this.#tryPass(next, waiter.payload) : undefined;
      if (waiter === undefined || pass === undefined) continue;
      waiter.leave();
      if (waiter.job === undefined) waiter.grant(this.#seat(next, pass));
      else this.#startSoon(next, waiter, pass);
      this.#place(next);
    }
  }

  #place(key: Key): void {
    if (key.size > 0) {
      if (
        key.inTurns ||
        key.running >= this.concurrency ||
        !this.#rateAllows(key, key.first?.payload as Call)
      )
        return;
      key.inTurns = true;
      return this.#turns.push(key);
    }
    this.#leaveTurns(key);
    key.rate?.turnstile.release();
    if (key.running > 0 || this.#keys.get(key.value) !== key) return;
    this.#recovering.remove(key);
    if (key.rate === undefined) return void this.#keys.delete(key.value);
    key.recoveredAt = key.rate.budget.recoveredAt;
    this.#recovering.push(key);
    this.#forgetRecovered();
  }

  #leaveTurns(key: Key): void {
    if (key.inTurns) this.#turns.remove(key);
    key.inTurns = false;
  }

  #rateAllows(key: Key, call: Call): boolean {
    if (key.rate === undefined && this.rate === undefined) return true;
    const { budget, turnstile } = this.#rateOf(key);
    return turnstile.ask((call.demand ??= [{ budget, weight: call.weight }]));
  }

  #passAtOnce(key: Key, call: Call): Pass | undefined {
    const free = key.size === 0 && key.running < this.concurrency && this.running < this.total;
    return free && this.#turns.size === 0 ? this.#tryPass(key, call) : undefined;
  }

  #seat(key: Key, pass: Pass): Seat {
    const { pauses } = key;
    let started = false;
    return {
      isStale: () => key.pauses !== pauses,
      started: () => ((started = true), pass.started()),
      leave: () => {
        if (started) pass.finished();
        else pass.cancel();
        this.#leave(key);
      },
    };
  }

  #tryPass(key: Key, call: Call): Pass | undefined {
    if (!this.#rateAllows(key, call)) return undefined;
    key.running++;
    this.running++;
    return key.rate?.turnstile.pass() ?? FREE_PASS;
  }

  #startSoon(key: Key, waiter: Waiter<Call>, pass: Pass): void {
    const grant: Grant = { previous: undefined, next: undefined, waiter, pass, revoked: false };
    const grants = (key.grants ??= new List());
    grants.push(grant);
    this.#starter.soon(key, 'run', () => {
      if (grant.revoked) return;
      grants.remove(grant);
      this.#start(key, waiter, pass);
    });
  }

  #revokeGrants(key: Key): void {
    key.pauses++;
    for (let grant; (grant = key.grants?.last);) {
      key.grants?.remove(grant);
      grant.revoked = true;
      grant.pass.cancel();
      key.running--;
      this.running--;
      if (grant.waiter.pending) key.putBack(grant.waiter);
    }
  }

  #start(key: Key, waiter: Waiter<Call>, pass: Pass): void {
    if (!waiter.pending) {
      pass.cancel();
      return this.#leave(key);
    }
    let parts = 2;
    // A task that returns at once has yet to spend its rate, which decides for how long the key is kept.
    const leave = (): unknown => --parts === 0 && this.#leave(key);
    waiter.job?.run(waiter.payload.task, waiter, () => {
      pass.finished();
      leave();
    });
    pass.started();
    leave();
  }

  #leave(key: Key): void {
    key.running--;
    this.running--;
    this.review(key);
  }

  #keyOf(value: unknown): Key {
    let key = this.#keys.get(value);
    if (key === undefined) this.#keys.set(value, (key = new Key(this, value)));
    if (key.place < 0) return key;
    this.#recovering.remove(key);
    this.#forgetRecovered();
    return key;
  }

  #rateOf(key: Key): NonNullable<Key['rate']> {
    return (key.rate ??= {
      budget: new Budget(this.label, this.rate ?? UNLIMITED),
      turnstile: new Turnstile(() => soon(key, 'run', () => this.review(key))),
    });
  }

  #forgetRecovered(): void {
    const time = this.#disposed ? Infinity : now();
    for (let key; (key = this.#recovering.first) && key.recoveredAt <= time;) {
      this.#recovering.remove(key);
      this.#keys.delete(key.value);
    }
    this.#sweep.set(this.#recovering.first?.recoveredAt ?? Infinity);
  }
}
