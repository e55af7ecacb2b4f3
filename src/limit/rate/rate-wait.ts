// A caller's own wait for a rate, as in `acquire` and `run`.
import { rejected } from '../../core/schedule/time-slice.js';
import type { Job } from '../../core/run/job.js';
import type { WaitOptions } from '../../core/options.js';
import type { Owner } from '../../core/hooks.js';
import { disposedError } from '../../core/run/shutdown.js';
import { isDoomed, timedOut, Waiter } from '../../core/wait/waiter.js';
import type { Budget } from './limiter-state.js';
import { type Demand, firstOf } from './cost.js';
import { type Claim, claim, type Claimant, serve, withdraw } from './scheduler.js';

/** How messages and diagnostics see a wait for `demand`. */
export class RateOwner implements Owner {
  readonly parent: Budget;
  protected readonly demand: Demand;

  constructor(demand: Demand) {
    this.parent = firstOf(demand);
    this.demand = demand;
  }

  get label(): string {
    return this.demand.map(({ budget }) => budget.label).join(' and ');
  }

  describe(): string {
    if (this.demand.length === 1) return this.parent.describe();
    return this.demand.map(({ budget }) => `${budget.label}: ${budget.describe()}`).join('; ');
  }
}

export class RateWait extends RateOwner implements Claimant {
  readonly #waiter: Waiter;
  readonly #onHeld: (waiter: Waiter) => void;
  #claim: Claim | undefined;

  /** `onHeld` must run none of the user's code. */
  constructor(demand: Demand, verb: string, job: Job | undefined, onHeld: (waiter: Waiter) => void) {
    super(demand);
    this.#waiter = new Waiter(this, verb, undefined, job);
    this.#onHeld = onHeld;
  }

  get doomed(): boolean {
    return isDoomed(this.#waiter);
  }

  /** `options` must have passed `checkMayStart`. */
  wait<T>(options: WaitOptions | undefined): Promise<T> {
    const { verb } = this.#waiter;
    if (options?.timeout === 0) return rejected(this, verb, timedOut(this, verb, 0));
    this.#claim = claim(this.demand, this);
    const result = this.#waiter.wait<T>(options);
    serve();
    return result;
  }

  granted(): void {
    this.#onHeld(this.#waiter);
  }

  refused(budget: Budget, weight: number): void {
    this.#waiter.fail(budget.disposed ? disposedError(budget, this.#waiter.verb) : budget.tooHeavy(weight));
  }

  withdrawn(): void {
    withdraw(this.#claim as Claim);
    serve();
  }
}
