// A caller's own wait for a rate, as in `acquire` and `run`.
import { rejected } from '../../core/schedule/time-slice.js';
import type { Job } from '../../core/run/job.js';
import type { WaitOptions } from '../../core/options.js';
import { type Resource, timedOut } from '../../core/wait/resource.js';
import { disposedError } from '../../core/run/shutdown.js';
import { isCancelPending, Waiter } from '../../core/wait/waiter.js';
import type { LimiterState } from './limiter-state.js';
import { type Cost, firstOf } from './cost.js';
import { type RateRequest, claim, type Requester, serve, withdraw } from './scheduler.js';

/** How messages and diagnostics see a wait for `demand`. */
export class RateOwner implements Resource {
  readonly parent: LimiterState;
  protected readonly cost: Cost;

  constructor(cost: Cost) {
    this.parent = firstOf(cost);
    this.cost = cost;
  }

  get label(): string {
    return this.cost.map(({ budget }) => budget.label).join(' and ');
  }

  describe(): string {
    if (this.cost.length === 1) return this.parent.describe();
    return this.cost.map(({ budget }) => `${budget.label}: ${budget.describe()}`).join('; ');
  }
}

export class RateWait extends RateOwner implements Requester {
  readonly #waiter: Waiter;
  readonly #onHeld: (waiter: Waiter) => void;
  #claim: RateRequest | undefined;

  /** `onHeld` must run none of the user's code. */
  constructor(cost: Cost, operation: string, job: Job | undefined, onHeld: (waiter: Waiter) => void) {
    super(cost);
    this.#waiter = new Waiter(this, operation, undefined, job);
    this.#onHeld = onHeld;
  }

  get isCancelPending(): boolean {
    return isCancelPending(this.#waiter);
  }

  /** `options` must have passed `checkMayStart`. */
  wait<T>(options: WaitOptions | undefined): Promise<T> {
    const { operation } = this.#waiter;
    if (options?.timeout === 0) return rejected(this, operation, timedOut(this, operation, 0));
    this.#claim = claim(this.cost, this);
    const result = this.#waiter.wait<T>(options);
    serve();
    return result;
  }

  granted(): void {
    this.#onHeld(this.#waiter);
  }

  refused(budget: LimiterState, weight: number): void {
    this.#waiter.fail(
      budget.disposed ? disposedError(budget, this.#waiter.operation) : budget.tooHeavy(weight),
    );
  }

  withdrawn(): void {
    withdraw(this.#claim as RateRequest);
    serve();
  }
}
