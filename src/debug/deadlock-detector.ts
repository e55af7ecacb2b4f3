import { RESOLVED } from '../core/schedule/time-slice.js';
import { DeadlockError } from '../core/errors.js';
import type { Job } from '../core/run/job.js';
import { observe, type Observer } from '../core/hooks.js';
import { callName, type Resource } from '../core/wait/resource.js';
import { WaitLog } from '../core/wait/wait-log.js';
import type { Waiter } from '../core/wait/waiter.js';
import { createAsyncStore } from './async-store.js';
import { type CycleEdge, WaitGraph } from './wait-graph.js';

/**
 * Observes every wait and every job, from its own creation until `close` is called. If a new wait completes a cycle of
 * jobs that wait for each other, the detector rejects that wait with a `DeadlockError`.
 */
export class DeadlockDetector implements Observer {
  /** The detector takes the call sites for its errors from this log, and `dump` prints the log. */
  readonly log = new WaitLog(
    () => true,
    () => this.#runningJob()?.resource.label,
  );
  readonly #graph = new WaitGraph();
  readonly #currentJob = createAsyncStore<Job>();
  readonly #stopObserving = observe(this);
  /** The job whose function is on the stack now. We can be certain that this function has not returned. */
  #jobOnStack: Job | undefined;

  close(): void {
    this.#stopObserving();
    this.#currentJob.disable();
  }

  parked(waiter: Waiter): void {
    this.log.parked(waiter);
    const job = this.#currentJob.getStore();
    if (job === undefined) return;
    this.#graph.addWait(job, waiter);
    if (job === this.#jobOnStack) return this.#rejectIfDeadlocked(waiter);
    // The job's async function may have returned already, since we learn of that only a microtask later. A job that has
    // returned is waiting for nothing. So if there seems to be a cycle, we look again after a microtask.
    if (this.#graph.cycleClosedBy(waiter) !== undefined)
      void RESOLVED.then(() => this.#rejectIfDeadlocked(waiter));
  }

  settled(waiter: Waiter): void {
    this.log.settled(waiter);
    this.#graph.removeWait(waiter);
  }

  started(job: Job, invoke: () => unknown): unknown {
    this.#graph.addJob(job);
    const outer = this.#jobOnStack;
    this.#jobOnStack = job;
    try {
      return this.#currentJob.run(job, () => this.log.started(job, invoke));
    } finally {
      this.#jobOnStack = outer;
    }
  }

  ended(job: Job): void {
    this.log.ended(job);
    this.#graph.removeJob(job);
  }

  acquired(permit: object, resource: Resource, waiter: Waiter | undefined): void {
    this.log.acquired(permit, resource, waiter);
  }

  released(permit: object): void {
    this.log.released(permit);
  }

  /** A timer or promise that a job has left behind still has that job in its async context. Such a job is left out. */
  #runningJob(): Job | undefined {
    const job = this.#currentJob.getStore();
    return job !== undefined && this.#graph.hasJob(job) ? job : undefined;
  }

  #rejectIfDeadlocked(waiter: Waiter): void {
    const cycle = this.#graph.cycleClosedBy(waiter);
    if (cycle !== undefined) waiter.cancel(new DeadlockError(this.#describeCycle(cycle)));
  }

  #describeCycle(cycle: readonly CycleEdge[]): string {
    const names = cycle.map(({ job }) => job.resource.label);
    const waits = cycle.map(
      ({ job, waiter }) =>
        `  ${job.resource.label} waits for ${callName(waiter.resource, waiter.operation)}\n    at ${this.log.siteOf(waiter)}`,
    );
    return [`deadlock: ${[...names, names[0]].join(' → ')}`, ...waits].join('\n');
  }
}
