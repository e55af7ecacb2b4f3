// The state behind a KeyedLimiter. Invariants:
// - A key whose first call could start, but for `total`, is in `turns`. After each start it goes to the back.
// - A call takes its key's slot, its rate and its part of `total` in one step.
// - It starts a moment later. A `pauseFor` in between takes all that back.
// - A key with no calls is kept only in `recovering`, until its rate is as good as new.
import { Alarm } from '../../core/schedule/alarm.js';
import { rejected, soon } from '../../core/schedule/time-slice.js';
import { ignore } from '../../core/failure.js';
import { Heap } from '../../core/collections/heap.js';
import { Job } from '../../core/run/job.js';
import { List } from '../../core/collections/list.js';
import { now } from '../../core/schedule/now.js';
import type { RunOptions } from '../../core/options.js';
import { type Resource, timedOut } from '../../core/wait/resource.js';
import { disposedError } from '../../core/run/shutdown.js';
import { Starter } from '../../core/run/starter.js';
import { internalWaiter, isCancelPending, Waiter } from '../../core/wait/waiter.js';
import { LimiterState, type RateOptions } from '../rate/limiter-state.js';
import { type Call, type Grant, Key, newCall } from './key.js';
import { changed } from '../rate/scheduler.js';
import { FREE_PERMIT, type StartPermit, AdmissionGate } from '../admission-gate.js';

/** What a caller that starts its own work holds: a key's slot, its rate and a part of `total`. */
export interface KeyPermit {
  /** Whether the key has been paused since. */
  pausedSince(): boolean;
  /** The work's synchronous part is over. */
  started(): void;
  /** Before `started`, this gives the rate back too. */
  leave(): void;
}

/** For a key that has no rate, and is paused. */
const UNLIMITED: RateOptions = { limit: Infinity, interval: 1, burst: Infinity };

export class KeyedState implements Resource {
  readonly label: string;
  readonly concurrency: number;
  readonly total: number;
  readonly rate: RateOptions | undefined;
  running = 0;
  waiting = 0;
  #disposed = false;
  readonly #keys = new Map<unknown, Key>();
  readonly #turns = new List<Key>();
  readonly #recovering = new Heap<Key>((a, b) => (a.recoveredAt as number) < (b.recoveredAt as number));
  readonly #sweep = new Alarm(() => this.#forgetRecovered(), true);
  readonly #starter = new Starter();

  constructor(label: string, concurrency: number, total: number, rate: RateOptions | undefined) {
    this.label = label;
    this.concurrency = concurrency;
    this.total = total;
    this.rate = rate;
  }

  /** The keys that are remembered now. */
  get known(): Pick<Map<unknown, Key>, 'size' | 'get'> {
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
    if (!this.#admitAtOnce(key, call)) return this.#park(key, waiter, options);
    const result = waiter.wait<T>(options);
    if (this.#starter.mayStartNow) this.#start(key, waiter);
    else this.#startSoon(key, waiter);
    return result;
  }

  /**
   * Gives a seat, or else a claim, which `cancel` withdraws. `answer` then runs inside another's call,
   * with no seat if the claim is withdrawn or the limiter disposed.
   */
  enter(value: unknown, answer: (seat: KeyPermit | undefined) => void): KeyPermit | Waiter {
    if (this.#disposed) throw disposedError(this, 'run');
    const key = this.#keyOf(value);
    const call = newCall(ignore, 1);
    if (this.#admitAtOnce(key, call)) return this.#seat(key, call);
    this.waiting++;
    const claim = internalWaiter(key, 'run', call, answer as (seat: unknown) => void, () =>
      answer(undefined),
    );
    claim.join(key.calls);
    this.review(key);
    return claim;
  }

  pauseFor(value: unknown, ms: number): void {
    if (this.#disposed) return;
    const key = this.#keyOf(value);
    const { budget, gate } = this.#rateOf(key);
    // What it has been granted, and not yet used, must wait too.
    gate.release();
    budget.pauseFor(ms);
    if (ms > 0) this.#revokeGrants(key);
    changed(budget);
    this.review(key);
  }

  dispose(): void {
    this.#disposed = true;
    for (const { calls } of this.#keys.values()) {
      while (calls.first !== undefined) {
        this.waiting--;
        calls.first.fail(disposedError(this, 'run'));
      }
    }
    for (const key of this.#keys.values()) this.review(key);
    this.#forgetRecovered();
  }

  /** Something about `key` has changed. Puts it where it belongs, and starts what can start. */
  review(key: Key): void {
    this.#place(key);
    if (this.#turns.size > 0) this.#serve();
  }

  #park<T>(key: Key, waiter: Waiter<Call>, options: RunOptions | undefined): Promise<T> {
    const refusal = options?.timeout === 0 ? timedOut(key, 'run', 0) : undefined;
    if (refusal === undefined) this.waiting++;
    const result = refusal ? rejected(key, 'run', refusal) : waiter.join(key.calls).wait<T>(options);
    this.review(key);
    return result;
  }

  #serve(): void {
    for (let key; this.running < this.total && (key = this.#turns.first);) {
      const waiter = key.calls.first;
      this.#leaveTurns(key);
      // One that is doomed will be back here when it is cancelled.
      if (waiter === undefined || isCancelPending(waiter) || !this.#admit(key, waiter.payload)) continue;
      waiter.leave();
      this.waiting--;
      if (waiter.job === undefined) waiter.grant(this.#seat(key, waiter.payload));
      else this.#startSoon(key, waiter);
      this.#place(key);
    }
  }

  #place(key: Key): void {
    const { first } = key.calls;
    if (first === undefined) return this.#retire(key);
    if (key.inTurns || key.running >= this.concurrency || !this.#rateAllows(key, first.payload)) return;
    key.inTurns = true;
    this.#turns.push(key);
  }

  /** No call waits for `key`. */
  #retire(key: Key): void {
    this.#leaveTurns(key);
    key.rate?.gate.release();
    if (key.running > 0 || key.forgotten) return;
    if (key.rate === undefined) this.#forget(key);
    else this.#forgetAt(key, key.rate.budget.recoveredAt);
  }

  #leaveTurns(key: Key): void {
    if (key.inTurns) this.#turns.remove(key);
    key.inTurns = false;
  }

  #rateAllows(key: Key, call: Call): boolean {
    return (key.rate === undefined && this.rate === undefined) || this.#askRate(key, call);
  }

  #askRate(key: Key, call: Call): boolean {
    const { budget, gate } = this.#rateOf(key);
    return gate.ask((call.cost ??= [{ budget, weight: call.weight }]));
  }

  #admitAtOnce(key: Key, call: Call): boolean {
    const free = key.calls.size === 0 && key.running < this.concurrency && this.running < this.total;
    return free && this.#turns.size === 0 && this.#admit(key, call);
  }

  /** Gives `call` its slot and its pass, if its rate allows. */
  #admit(key: Key, call: Call): boolean {
    if (!this.#rateAllows(key, call)) return false;
    key.running++;
    this.running++;
    call.pass = key.rate?.gate.pass() ?? FREE_PERMIT;
    return true;
  }

  #seat(key: Key, call: Call): KeyPermit {
    const pass = call.pass as StartPermit;
    const { pauses } = key;
    let started = false;
    return {
      pausedSince: () => key.pauses !== pauses,
      started: () => ((started = true), pass.started()),
      leave: () => {
        if (started) pass.finished();
        else pass.cancel();
        this.#leave(key);
      },
    };
  }

  #startSoon(key: Key, waiter: Waiter<Call>): void {
    const grant: Grant = { previous: undefined, next: undefined, waiter, revoked: false };
    (key.grants ??= new List()).push(grant);
    this.#starter.soon(key, 'run', this.#startGranted, grant);
  }

  readonly #startGranted = (grant: Grant): void => {
    if (grant.revoked) return;
    const key = grant.waiter.resource as Key;
    key.grants?.remove(grant);
    this.#start(key, grant.waiter);
  };

  #revokeGrants(key: Key): void {
    key.pauses++;
    for (let grant; (grant = key.grants?.last);) {
      const { waiter } = grant;
      key.grants?.remove(grant);
      grant.revoked = true;
      waiter.payload.pass?.cancel();
      waiter.payload.pass = undefined;
      key.running--;
      this.running--;
      if (!waiter.pending) continue;
      key.putBack(waiter);
      this.waiting++;
    }
  }

  #start(key: Key, waiter: Waiter<Call>): void {
    const pass = waiter.payload.pass as StartPermit;
    if (!waiter.pending) {
      pass.cancel();
      return this.#leave(key);
    }
    waiter.job?.run(waiter.payload.task, waiter, this.#finished);
    pass.started();
    this.#endPart(waiter);
  }

  readonly #finished = (_failure: unknown, _heard: boolean, waiter: Waiter<Call>): void => {
    waiter.payload.pass?.finished();
    this.#endPart(waiter);
  };

  /** A task that returns at once has yet to spend its rate, which decides for how long the key is kept. */
  #endPart({ resource: owner, payload }: Waiter<Call>): void {
    if (--payload.parts === 0) this.#leave(owner as Key);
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
      budget: new LimiterState(this.label, this.rate ?? UNLIMITED),
      gate: new AdmissionGate(() => soon(key, 'run', () => this.review(key))),
    });
  }

  #forget(key: Key): void {
    key.forgotten = true;
    this.#keys.delete(key.value);
  }

  #forgetAt(key: Key, time: number): void {
    this.#recovering.remove(key);
    key.recoveredAt = time;
    this.#recovering.push(key);
    this.#forgetRecovered();
  }

  #forgetRecovered(): void {
    const time = this.#disposed ? Infinity : now();
    for (let key; (key = this.#recovering.first) && (key.recoveredAt as number) <= time;) {
      this.#recovering.remove(key);
      this.#forget(key);
    }
    this.#sweep.set(this.#recovering.first?.recoveredAt ?? Infinity);
  }
}
