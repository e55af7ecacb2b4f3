// The state behind Semaphore, Mutex and ReadWriteLock. It is also the simplest example of a TaskRunner's policy.
//
// Invariants:
// - Only the first waiter is ever served, so a caller that needs few permits never overtakes one that needs many.
// - `used` includes the permits of a call that has been admitted and has yet to start.
import { nodesOf } from '../core/collections/list.js';
import { acquired } from '../core/hooks.js';
import type { MaxWaitingOptions } from '../core/options.js';
import { disposedError } from '../core/run/shutdown.js';
import { type CallDetails, type Policy, TaskRunner } from '../core/run/task-runner.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import { isCancelPending, type Waiter } from '../core/wait/waiter.js';
import { checkWeight, tooHeavy } from '../core/weight.js';
import { HeldPermit, type Permit } from './permit.js';

/** A call's payload is its weight: the number of permits that it needs. */
type Call = Waiter<number>;

export class WeightedSemaphore implements Policy<number, unknown> {
  readonly label: string;
  readonly runner: TaskRunner<number, unknown>;
  readonly waiters = new WaitQueue<number>();
  total: number;
  used = 0;
  #isDisposed = false;
  /** No waiter is heavier than this. It lets `spareCapacity` skip its search when all the weights are equal. */
  #maxWeight = 0;

  constructor(label: string, total: number, options: MaxWaitingOptions | undefined) {
    this.label = label;
    this.total = total;
    this.runner = new TaskRunner(this, options);
  }

  prepare(givenWeight: unknown): CallDetails<number> {
    const weight = this.#checkWeight(givenWeight);
    return { payload: weight, weight };
  }

  tryAdmit(call: Call): boolean {
    if (this.#isDisposed) throw disposedError(this, call.operation);
    return this.#tryTake(call.payload);
  }

  countWaiting(): number {
    return this.waiters.size;
  }

  enqueue(call: Call): void {
    this.#maxWeight = this.waiters.size === 0 ? call.payload : Math.max(this.#maxWeight, call.payload);
    call.join(this.waiters);
  }

  release(call: Call): void {
    this.giveBack(call.payload);
  }

  permitFor(call: Call): Permit {
    return acquired(new HeldPermit(this, call.payload), this, call);
  }

  tryAcquire(givenWeight: unknown): Permit | undefined {
    const weight = this.#checkWeight(givenWeight);
    if (this.#isDisposed || !this.#tryTake(weight)) return undefined;
    return acquired(new HeldPermit(this, weight), this);
  }

  giveBack(weight: number): void {
    this.used -= weight;
    this.#serveWaiters();
  }

  resize(total: number): void {
    this.total = total;
    for (const call of nodesOf(this.waiters)) {
      if (call.payload > total) call.fail(tooHeavy(call.payload, total, this.label));
    }
    this.#serveWaiters();
  }

  dispose(): void {
    this.#isDisposed = true;
    this.waiters.failAll((call) => disposedError(this, call.operation));
  }

  /** A heavy waiter that gives up may have been holding back lighter ones. */
  withdrawn(): void {
    this.#serveWaiters();
  }

  describe(): string {
    return `${this.used}/${this.total} held, ${this.waiters.size} waiting`;
  }

  /** `waiter` is served only after all who are ahead of it, so there must be room for the heaviest of them too. */
  spareCapacity(waiter: Waiter): number {
    let heaviest = 0;
    let call = waiter as Call | undefined;
    for (; call !== undefined && heaviest < this.#maxWeight; call = call.previous) {
      heaviest = Math.max(heaviest, call.payload);
    }
    return this.total - heaviest;
  }

  #serveWaiters(): void {
    for (let call = this.waiters.first; call !== undefined; call = this.waiters.first) {
      if (isCancelPending(call) || this.used + call.payload > this.total) return;
      this.used += call.payload;
      this.runner.admit(call);
    }
  }

  #tryTake(weight: number): boolean {
    if (this.waiters.size > 0 || this.used + weight > this.total) return false;
    this.used += weight;
    return true;
  }

  #checkWeight(givenWeight: unknown): number {
    const weight = checkWeight(givenWeight);
    if (weight > this.total) throw tooHeavy(weight, this.total, this.label);
    return weight;
  }
}
