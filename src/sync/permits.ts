import type { Task } from '../core/context.js';
import type { Job } from '../core/job.js';
import { tag } from '../core/tag.js';
import type { Waiter } from '../core/waiter.js';
import { Admission } from './admission.js';

/** A hold on a semaphore or a mutex. `using` releases it at the end of the block. */
export interface Permit extends Disposable {
  /** Gives the hold back. Later calls do nothing. */
  release(): void;
}

class HeldPermit implements Permit {
  #permits: Permits | undefined;
  readonly #weight: number;

  constructor(permits: Permits, weight: number) {
    this.#permits = permits;
    this.#weight = weight;
  }

  static {
    tag(this, 'Permit');
  }

  release(): void {
    const permits = this.#permits;
    this.#permits = undefined;
    permits?.giveBack(this.#weight);
  }

  [Symbol.dispose](): void {
    this.release();
  }
}

/** Admission whose weight comes back when its holder is done. */
export class Permits extends Admission<Permit> {
  tryAcquire(weight: unknown): Permit | undefined {
    const amount = this.takeNow(weight);
    return amount > 0 ? this.issue(amount) : undefined;
  }

  describe(): string {
    return `${this.used}/${this.total} held, ${this.waiters.size} waiting`;
  }

  spare(waiter: Waiter): number {
    return this.total - this.heaviestUpTo(waiter);
  }

  protected issue(weight: number): Permit {
    return new HeldPermit(this, weight);
  }

  protected perform(job: Job, task: Task<unknown>, waiter: Waiter): void {
    job.run(task, waiter, () => this.giveBack(job.weight));
  }
}
