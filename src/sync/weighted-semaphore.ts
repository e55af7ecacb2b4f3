// Weighted first-come, first-served admission, under the semaphore and the locks. Invariants:
// - Only the first waiter is ever served, so a light caller never overtakes a heavy one.
// - Weight is taken at the grant. A task that is cancelled before it starts gives its weight back.
import { checkFunction } from '../core/arguments.js';
import { rejected, resolved } from '../core/schedule/time-slice.js';
import type { Task } from '../core/run/context.js';
import { Job } from '../core/run/job.js';
import { nodesOf } from '../core/collections/list.js';
import { checkMayStart, type RunOptions, runTimeoutIn, type WaitOptions } from '../core/options.js';
import { acquired, type Resource, hooks } from '../core/hooks.js';
import { disposedError } from '../core/run/shutdown.js';
import { Starter } from '../core/run/starter.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import { isCancelPending, timedOut, Waiter } from '../core/wait/waiter.js';
import { checkWeight, tooHeavy } from '../core/weight.js';
import { HeldPermit, type Permit } from './permit.js';

/** A waiter's payload: the weight of an `acquire`, or the task of a `run`, whose job has the weight. */
type Claim = number | Task<unknown>;

function weightOf(waiter: Waiter<Claim>): number {
  return waiter.job?.weight ?? (waiter.payload as number);
}

export class WeightedSemaphore implements Resource {
  readonly label: string;
  readonly waiters = new WaitQueue<Claim>();
  total: number;
  used = 0;
  #disposed = false;
  readonly #starter = new Starter();
  /**
   * The largest weight that has joined the queue since the queue was last empty. Deadlock detection calls `spareCapacity` for
   * each wait, and should not walk a long queue of equal weights. So `spareCapacity` stops when it has seen this weight.
   */
  #maxWeight = 0;

  constructor(label: string, total: number) {
    this.label = label;
    this.total = total;
  }

  acquire(options: WaitOptions | undefined, weight: unknown): Promise<Permit> {
    let amount: number;
    try {
      amount = this.#check('acquire', options, weight);
    } catch (error) {
      return rejected(this, 'acquire', error);
    }
    if (this.#tryTake(amount)) return resolved(this, 'acquire', this.#permit(amount));
    return this.#park(new Waiter<Claim>(this, 'acquire', amount), options);
  }

  tryAcquire(weight: unknown): Permit | undefined {
    const amount = this.#checkWeight(weight);
    return !this.#disposed && this.#tryTake(amount) ? this.#permit(amount) : undefined;
  }

  run<T>(operation: string, task: Task<T>, options: RunOptions | undefined, weight: unknown): Promise<T> {
    let job: Job;
    try {
      checkFunction('task', task);
      const amount = this.#check(operation, options, weight);
      job = new Job(this, options?.signal, amount);
      job.runTimeout = runTimeoutIn(options);
    } catch (error) {
      return rejected(this, operation, error);
    }
    const waiter = new Waiter<Claim>(this, operation, task, job);
    if (!this.#tryTake(job.weight)) return this.#park(waiter, options);
    const result = waiter.wait<T>(options);
    if (this.#starter.mayStartNow) this.#start(job, waiter);
    else this.#startSoon(job, waiter);
    return result;
  }

  giveBack(weight: number): void {
    this.used -= weight;
    this.#serve();
  }

  resize(total: number): void {
    this.total = total;
    for (const waiter of nodesOf(this.waiters)) {
      if (weightOf(waiter) > total) waiter.fail(tooHeavy(weightOf(waiter), total, this.label));
    }
    this.#serve();
  }

  dispose(): void {
    this.#disposed = true;
    this.waiters.failAll((waiter) => disposedError(this, waiter.operation));
  }

  withdrawn(): void {
    this.#serve();
  }

  describe(): string {
    return `${this.used}/${this.total} held, ${this.waiters.size} waiting`;
  }

  /** The total, less the most that `waiter`, or one that must be served before it, needs. */
  spareCapacity(waiter: Waiter): number {
    let heaviest = weightOf(waiter as Waiter<Claim>);
    for (
      let ahead = waiter.previous;
      ahead !== undefined && heaviest < this.#maxWeight;
      ahead = ahead.previous
    ) {
      heaviest = Math.max(heaviest, weightOf(ahead as Waiter<Claim>));
    }
    return this.total - heaviest;
  }

  #serve(): void {
    for (let waiter = this.waiters.first; waiter !== undefined; waiter = this.waiters.first) {
      const weight = weightOf(waiter);
      if (isCancelPending(waiter) || this.used + weight > this.total) break;
      this.used += weight;
      if (waiter.job === undefined) waiter.grant(this.#permit(weight, waiter));
      else this.#startSoon(waiter.job, waiter);
    }
  }

  #permit(weight: number, waiter?: Waiter): Permit {
    const permit = new HeldPermit(this, weight);
    return hooks.observers === undefined ? permit : acquired(permit, this, waiter);
  }

  #tryTake(weight: number): boolean {
    if (this.waiters.size > 0 || this.used + weight > this.total) return false;
    this.used += weight;
    return true;
  }

  #park<T>(waiter: Waiter<Claim>, options: WaitOptions | undefined): Promise<T> {
    if (options?.timeout === 0) return rejected(this, waiter.operation, timedOut(this, waiter.operation, 0));
    if (this.waiters.size === 0) this.#maxWeight = 0;
    this.#maxWeight = Math.max(this.#maxWeight, weightOf(waiter));
    return waiter.join(this.waiters).wait(options);
  }

  #start(job: Job, waiter: Waiter<Claim>): void {
    if (waiter.pending) job.run(waiter.payload as Task<unknown>, waiter, () => this.giveBack(job.weight));
    else this.giveBack(job.weight);
  }

  #startSoon(job: Job, waiter: Waiter<Claim>): void {
    waiter.leave();
    this.#starter.soon(this, waiter.operation, () => this.#start(job, waiter));
  }

  #check(operation: string, options: WaitOptions | undefined, weight: unknown): number {
    const amount = this.#checkWeight(weight);
    checkMayStart(options);
    if (this.#disposed) throw disposedError(this, operation);
    return amount;
  }

  #checkWeight(weight: unknown): number {
    const amount = checkWeight(weight);
    if (amount > this.total) throw tooHeavy(amount, this.total, this.label);
    return amount;
  }
}
