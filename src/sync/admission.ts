// Weighted first-come, first-served admission, under the semaphore, the locks and the rate limiter. Invariants:
// - Only the first waiter is ever served, so a light caller never overtakes a heavy one.
// - Weight is taken at the grant. A task that is cancelled before it starts gives its weight back unspent.
// - Tasks start in the order of their grants, and never inside the call that made room for them.
import { checkFunction, checkNumber } from '../core/arguments.js';
import { rejected, resolved, soon } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { Job, mayNest } from '../core/job.js';
import { nodesOf } from '../core/list.js';
import { checkMayStart, type WaitOptions } from '../core/options.js';
import type { Owner } from '../core/seam.js';
import { disposedError } from '../core/shutdown.js';
import { WaitQueue } from '../core/wait-queue.js';
import { isDoomed, Waiter } from '../core/waiter.js';

/** Options of a wait for part of a limit. */
export interface WeightOptions extends WaitOptions {
  /** How much of the limit the call takes: a whole number, 1 by default. Above the limit it is a `RangeError`. */
  weight?: number | undefined;
}

/** A waiter's payload: the weight of an `acquire`, or the task of a `run`, whose job has the weight. */
type Claim = number | Task<unknown>;

function weightOf(waiter: Waiter<Claim>): number {
  return waiter.job?.weight ?? (waiter.payload as number);
}

export abstract class Admission<Ticket> implements Owner {
  readonly label: string;
  readonly waiters = new WaitQueue<Claim>();
  total: number;
  used = 0;
  disposed = false;
  /** Tasks that are granted and have yet to start. */
  #starting = 0;

  constructor(label: string, total: number) {
    this.label = label;
    this.total = total;
  }

  abstract describe(): string;
  /** What `acquire` gives for weight that has been taken. */
  protected abstract issue(weight: number, verb: string): Ticket;
  /** Runs a task whose weight has been taken, and sees that the weight comes back. */
  protected abstract perform(job: Job, task: Task<unknown>, waiter: Waiter): void;

  protected fits(weight: number): boolean {
    return this.used + weight <= this.total;
  }

  /** The first waiter has changed, or still does not fit. */
  protected queueChanged(): void {}

  acquire(options: WaitOptions | undefined, weight: unknown, verb = 'acquire'): Promise<Ticket> {
    let amount: number;
    try {
      amount = this.#check(verb, options, weight);
    } catch (error) {
      return rejected(this, verb, error);
    }
    if (this.#tryTake(amount)) return resolved(this, verb, this.issue(amount, verb));
    return this.#park(verb, amount, options, undefined);
  }

  /** Takes the weight if no wait is needed, and gives how much that was. Otherwise 0. */
  protected takeNow(weight: unknown): number {
    const amount = this.#checkWeight(weight);
    return !this.disposed && this.#tryTake(amount) ? amount : 0;
  }

  run<T>(verb: string, task: Task<T>, options: WaitOptions | undefined, weight: unknown): Promise<T> {
    let job: Job;
    try {
      checkFunction('task', task);
      const amount = this.#check(verb, options, weight);
      job = new Job(this, options?.signal, amount);
    } catch (error) {
      return rejected(this, verb, error);
    }
    if (!this.#tryTake(job.weight)) return this.#park(verb, task, options, job);
    const waiter = new Waiter<Claim>(this, verb, task, job);
    const result = waiter.wait<T>(options);
    if (this.#starting === 0 && mayNest()) this.perform(job, task, waiter);
    else this.#startSoon(job, waiter);
    return result;
  }

  giveBack(weight: number): void {
    this.used -= weight;
    this.serve();
  }

  resize(total: number): void {
    const shrinks = total < this.total;
    this.total = total;
    for (const waiter of shrinks ? nodesOf(this.waiters) : []) {
      if (weightOf(waiter) > total) waiter.fail(this.#tooHeavy(weightOf(waiter)));
    }
    this.serve();
  }

  dispose(): void {
    this.disposed = true;
    this.waiters.failAll((waiter) => disposedError(this, waiter.verb));
    this.queueChanged();
  }

  withdrawn(): void {
    this.serve();
  }

  /** The most weight that `waiter`, or one that must be served before it, needs. */
  protected heaviestUpTo(waiter: Waiter): number {
    let heaviest = 0;
    for (
      let ahead = waiter as Waiter<Claim> | undefined;
      ahead && heaviest < this.total;
      ahead = ahead.previous
    ) {
      heaviest = Math.max(heaviest, weightOf(ahead));
    }
    return heaviest;
  }

  protected serve(): void {
    for (let waiter = this.waiters.first; waiter !== undefined; waiter = this.waiters.first) {
      const weight = weightOf(waiter);
      if (isDoomed(waiter) || !this.fits(weight)) break;
      this.used += weight;
      if (waiter.job === undefined) waiter.grant(this.issue(weight, waiter.verb));
      else this.#startSoon(waiter.job, waiter);
    }
    this.queueChanged();
  }

  #tryTake(weight: number): boolean {
    if (this.waiters.size > 0 || !this.fits(weight)) return false;
    this.used += weight;
    return true;
  }

  #park<T>(verb: string, claim: Claim, options: WaitOptions | undefined, job: Job | undefined): Promise<T> {
    const result = this.waiters.park<T>(this, verb, claim, options, job);
    this.queueChanged();
    return result;
  }

  #startSoon(job: Job, waiter: Waiter<Claim>): void {
    waiter.leave();
    this.#starting++;
    soon(this, waiter.verb, () => {
      this.#starting--;
      if (waiter.pending) this.perform(job, waiter.payload as Task<unknown>, waiter);
      else this.giveBack(job.weight);
    });
  }

  #check(verb: string, options: WaitOptions | undefined, weight: unknown): number {
    const amount = this.#checkWeight(weight);
    checkMayStart(options);
    if (this.disposed) throw disposedError(this, verb);
    return amount;
  }

  #checkWeight(weight: unknown): number {
    if (weight === undefined) return 1;
    const amount = checkNumber('weight', weight, 'an integer of at least 1', isPositiveInteger);
    if (amount > this.total) throw this.#tooHeavy(amount);
    return amount;
  }

  #tooHeavy(weight: number): RangeError {
    return new RangeError(`weight must be at most ${this.total}, the limit of ${this.label}, got ${weight}`);
  }
}

function isPositiveInteger(value: number): boolean {
  return Number.isInteger(value) && value >= 1;
}
