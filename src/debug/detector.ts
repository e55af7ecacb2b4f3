import { plural } from '../core/arguments.js';
import { RESOLVED } from '../core/schedule/time-slice.js';
import { DeadlockError } from '../core/errors.js';
import type { Job } from '../core/run/job.js';
import { observe, type Observer } from '../core/hooks.js';
import { callName, type Resource } from '../core/wait/resource.js';
import { WaitLog } from '../core/wait/wait-log.js';
import type { Waiter } from '../core/wait/waiter.js';
import { createStore } from './store.js';
import { type Step, WaitGraph } from './wait-graph.js';

/** Follows every wait and job from when it is made until it is closed, and rejects a wait that closes a cycle. */
export class Detector implements Observer {
  readonly #log = new WaitLog(
    () => true,
    () => this.#graph.running(this.#currentJob.getStore())?.resource.label,
  );
  readonly #graph = new WaitGraph();
  readonly #currentJob = createStore<Job>();
  readonly #leave = observe(this);
  /** The job whose function is on the stack, and so has certainly not returned. */
  #starting: Job | undefined;

  close(): void {
    this.#leave();
    this.#currentJob.disable();
  }

  parked(waiter: Waiter): void {
    this.#log.parked(waiter);
    const job = this.#currentJob.getStore();
    if (job === undefined) return;
    this.#graph.addWait(job, waiter);
    if (job === this.#starting) return this.#refuseIfStuck(waiter);
    // An async function may have returned already, with the news of that still in the microtask queue.
    if (this.#graph.cycleClosedBy(waiter) !== undefined)
      void RESOLVED.then(() => this.#refuseIfStuck(waiter));
  }

  settled(waiter: Waiter): void {
    this.#log.settled(waiter);
    this.#graph.removeWait(waiter);
  }

  started(job: Job, invoke: () => unknown): unknown {
    this.#graph.addJob(job);
    const outer = this.#starting;
    this.#starting = job;
    try {
      return this.#currentJob.run(job, () => this.#log.started(job, invoke));
    } finally {
      this.#starting = outer;
    }
  }

  ended(job: Job): void {
    this.#log.ended(job);
    this.#graph.removeJob(job);
  }

  acquired(permit: object, resource: Resource, waiter: Waiter | undefined): void {
    this.#log.acquired(permit, resource, waiter);
  }

  released(permit: object): void {
    this.#log.released(permit);
  }

  dump(): string {
    const lines = [...this.#log.waits.keys()].map((waiter) => this.#log.describe(waiter));
    const title = `${plural(lines.length, 'blocked wait')}${lines.length > 0 ? ':' : '.'}`;
    return [title, ...lines, ...this.#log.describeHolders()].join('\n');
  }

  #refuseIfStuck(waiter: Waiter): void {
    const cycle = this.#graph.cycleClosedBy(waiter);
    if (cycle !== undefined) waiter.cancel(new DeadlockError(this.#spell(cycle)));
  }

  #spell(cycle: readonly Step[]): string {
    const names = cycle.map(({ job }) => job.resource.label);
    const steps = cycle.map(
      ({ job, waiter }) =>
        `  ${job.resource.label} waits for ${callName(waiter.resource, waiter.operation)}\n    at ${this.#log.siteOf(waiter)}`,
    );
    return [`deadlock: ${[...names, names[0]].join(' → ')}`, ...steps].join('\n');
  }
}
