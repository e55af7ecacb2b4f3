// The callers of a Pool. Invariants:
// - Resources are made and validated for nobody in particular, and each goes to whoever is then first in line.
// - A task that is cancelled before it starts gives its resource back unused.
import { checkFunction } from '../../core/arguments.js';
import { rejected, soon } from '../../core/schedule/time-slice.js';
import type { TaskContext } from '../../core/run/context.js';
import { Job } from '../../core/run/job.js';
import { mayNest } from '../../core/run/stack-depth.js';
import { List, nodesOf } from '../../core/collections/list.js';
import { checkMayStart, type RunOptions, runTimeoutIn, type WaitOptions } from '../../core/options.js';
import { Shutdown, type Stoppable, stoppedError } from '../../core/run/shutdown.js';
import { Starter } from '../../core/run/starter.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { isCancelPending, Waiter } from '../../core/wait/waiter.js';
import { timedOut } from '../../core/wait/resource.js';
import { acquired } from '../../core/hooks.js';
import { HeldLease, type Lease } from './lease.js';
import { type Customer, type PoolSettings, type PooledResource, Resources } from './resources.js';

type Work<R> = (resource: R, context: TaskContext) => unknown;
/** Its payload is the task of a `run`. */
type Borrower<R> = Waiter<Work<R> | undefined>;

/** A resource that a task of `run` holds. */
interface Loan<R> {
  previous: Loan<R> | undefined;
  next: Loan<R> | undefined;
  readonly borrower: Borrower<R>;
  readonly resource: PooledResource<R>;
  started: boolean;
}

export class PoolState<R> implements Stoppable, Customer<R> {
  readonly label: string;
  readonly shutdown = new Shutdown(this);
  readonly waiters = new WaitQueue<Work<R> | undefined>();
  readonly stock: Resources<R>;
  readonly #max: number;
  readonly #loans = new List<Loan<R>>();
  readonly #starter = new Starter();
  #advancing = false;
  /** The caller whose call is in progress, and its loan if that is ready before the call returns. */
  #newcomer: Borrower<R> | undefined;
  #newLoan: Loan<R> | undefined;

  constructor(settings: PoolSettings<R>) {
    this.label = settings.label;
    this.#max = settings.max;
    this.stock = new Resources(settings, this);
    // Not at once, as `create` may use the variable that the pool is about to be given to.
    if (settings.min > 0) soon(this, 'acquire', () => this.advance());
  }

  get stopping(): boolean {
    return this.shutdown.phase !== 'running';
  }

  acquire(options: WaitOptions | undefined): Promise<Lease<R>> {
    try {
      this.#checkOpen('acquire', options);
    } catch (error) {
      return rejected(this, 'acquire', error);
    }
    return this.#borrow(new Waiter(this, 'acquire', undefined), options);
  }

  run<T>(task: Work<R>, options: RunOptions | undefined): Promise<T> {
    let job: Job;
    try {
      checkFunction('task', task);
      this.#checkOpen('run', options);
      job = new Job(this, options?.signal);
      job.runTimeout = runTimeoutIn(options);
    } catch (error) {
      return rejected(this, 'run', error);
    }
    return this.#borrow(new Waiter(this, 'run', task, job), options);
  }

  offer(resource: PooledResource<R>): boolean {
    const borrower = this.#first();
    if (borrower === undefined) return false;
    this.stock.lent++;
    if (borrower.job === undefined) {
      const lease = new HeldLease(resource.value, (broken) => this.#takeBack(resource, broken));
      borrower.grant(acquired(lease, this, borrower));
      return true;
    }
    const loan = { previous: undefined, next: undefined, borrower, resource, started: false };
    borrower.leave();
    this.#loans.push(loan);
    if (borrower === this.#newcomer) this.#newLoan = loan;
    else this.#startSoon(loan);
    return true;
  }

  disappoint(error: unknown): boolean {
    const borrower = this.#first();
    borrower?.fail(error);
    return borrower !== undefined;
  }

  advance(): void {
    if (this.#advancing) return;
    this.#advancing = true;
    do this.stock.expect(this.waiters.size);
    while (this.stock.step(this.#first() === undefined ? 0 : this.waiters.size));
    this.#advancing = false;
    if (!this.stopping || this.waiters.size > 0) return;
    this.stock.abortPreparations(() => stoppedError(this, 'acquire'));
    if (this.stock.size === 0) this.shutdown.finish(this.stock.cleanupFailure);
  }

  withdrawn(): void {
    this.advance();
  }

  drain(): void {
    this.advance();
  }

  abort(): void {
    this.waiters.failAll((waiter) => stoppedError(this, waiter.operation));
    for (const { borrower, started } of nodesOf(this.#loans)) {
      if (started) borrower.job?.abort(stoppedError(this, 'run'));
      else borrower.fail(stoppedError(this, 'run'));
    }
    this.advance();
  }

  spareCapacity(waiter: Waiter): number {
    return waiter.operation === 'stop' ? 0 : this.#max - 1;
  }

  describe(): string {
    const { lent, preparing } = this.stock;
    const coming = preparing === 0 ? '' : `, ${preparing} being made or validated`;
    return `${lent}/${this.#max} leased${coming}, ${this.waiters.size} waiting`;
  }

  #checkOpen(operation: string, options: WaitOptions | undefined): void {
    checkMayStart(options);
    if (this.stopping) throw stoppedError(this, operation);
    // Nothing is made for a caller that will not wait for it.
    if (options?.timeout === 0 && this.stock.idle <= this.waiters.size) throw timedOut(this, operation, 0);
  }

  /** One that is doomed will bring us back when it is cancelled. */
  #first(): Borrower<R> | undefined {
    return isCancelPending(this.waiters.first) ? undefined : this.waiters.first;
  }

  #borrow<T>(borrower: Borrower<R>, options: WaitOptions | undefined): Promise<T> {
    const result = borrower.join(this.waiters).wait<T>(options);
    if (this.#advancing) return result;
    if (!mayNest()) {
      soon(this, borrower.operation, () => this.advance());
      return result;
    }
    this.#newcomer = this.waiters.size === 1 ? borrower : undefined;
    this.advance();
    const loan = this.#newLoan;
    this.#newcomer = this.#newLoan = undefined;
    if (loan !== undefined && this.#starter.mayStartNow) this.#start(loan);
    else if (loan !== undefined) this.#startSoon(loan);
    else if (options?.timeout === 0 && borrower.queue !== undefined)
      borrower.cancel(timedOut(this, borrower.operation, 0), false);
    return result;
  }

  #startSoon(loan: Loan<R>): void {
    this.#starter.soon(this, 'run', this.#start, loan);
  }

  readonly #start = (loan: Loan<R>): void => {
    const { borrower, resource } = loan;
    if (!borrower.pending) return this.#end(loan);
    const job = borrower.job as Job;
    const task = borrower.payload as Work<R>;
    loan.started = true;
    job.run(
      (context) => task(resource.value, context),
      borrower,
      (failure, heard) => {
        if (failure !== undefined && !heard) this.stock.mention(job, failure);
        this.#end(loan);
      },
    );
  };

  #end(loan: Loan<R>): void {
    this.#loans.remove(loan);
    this.#takeBack(loan.resource, false);
  }

  #takeBack(resource: PooledResource<R>, broken: boolean): void {
    this.stock.lent--;
    if (broken) this.stock.destroy(resource);
    else this.stock.shelve(resource);
    this.advance();
  }
}
