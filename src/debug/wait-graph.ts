// Who waits for whom. A node is a running job, and its edges are the pending waits that were made inside it.
// A job is taken to need all of its waits, so it is stuck when any of them is.
import type { Job } from '../core/run/job.js';
import type { Resource } from '../core/wait/resource.js';
import type { Waiter } from '../core/wait/waiter.js';

/** A job, and its wait that leads to the next job of the cycle. */
export interface Step {
  readonly job: Job;
  readonly waiter: Waiter;
}

export class WaitGraph {
  readonly #waitsOf = new Map<Job, Set<Waiter>>();
  readonly #jobsOf = new Map<Resource, Set<Job>>();
  readonly #madeIn = new Map<Waiter, Job>();

  addJob(job: Job): void {
    this.#waitsOf.set(job, new Set());
    this.#jobsOf.set(job.resource, (this.#jobsOf.get(job.resource) ?? new Set<Job>()).add(job));
  }

  /** What the job left behind is no longer its wait, and so closes no cycle. */
  removeJob(job: Job): void {
    for (const waiter of this.#waitsOf.get(job) ?? []) this.#madeIn.delete(waiter);
    this.#waitsOf.delete(job);
    const jobs = this.#jobsOf.get(job.resource);
    if (jobs?.delete(job) && jobs.size === 0) this.#jobsOf.delete(job.resource);
  }

  addWait(job: Job, waiter: Waiter): void {
    if (this.#waitsOf.get(job)?.add(waiter)) this.#madeIn.set(waiter, job);
  }

  removeWait(waiter: Waiter): void {
    const job = this.#madeIn.get(waiter);
    if (job === undefined) return;
    this.#waitsOf.get(job)?.delete(waiter);
    this.#madeIn.delete(waiter);
  }

  /** `job`, unless it has ended. */
  running(job: Job | undefined): Job | undefined {
    return job !== undefined && this.#waitsOf.has(job) ? job : undefined;
  }

  /** The cycle that `waiter` closes, from the job that it waits for round to itself. */
  cycleClosedBy(waiter: Waiter): Step[] | undefined {
    const closer = this.#madeIn.get(waiter);
    if (closer === undefined) return undefined;
    const stuck = this.#reachableFrom(waiter);
    if (!stuck.has(closer)) return undefined;

    // Take all as stuck, then strike out those that could go on. With several permits a cycle alone proves nothing.
    for (let before = -1; before !== stuck.size;) {
      before = stuck.size;
      for (const job of stuck)
        if (!this.#waits(job).some((wait) => this.#blockers(wait, stuck).length > 0)) stuck.delete(job);
    }
    const path = this.#pathTo(closer, waiter, stuck, new Set());
    return path && [...path, { job: closer, waiter }];
  }

  #waits(job: Job): Waiter[] {
    return [...(this.#waitsOf.get(job) ?? [])];
  }

  /** The running jobs that could hold `waiter` up. */
  #holders(waiter: Waiter): Job[] {
    const { job, queue, resource: owner } = waiter;
    if (owner.isDetached) return [];
    if (job !== undefined && queue === undefined) return this.#waitsOf.has(job) ? [job] : [];
    if (owner.spareCapacity === undefined) return [];
    return [...(owner.parts?.(waiter) ?? [owner])].flatMap((part) => [...(this.#jobsOf.get(part) ?? [])]);
  }

  /** The stuck jobs that hold `waiter` up for good. None if it can still be served. */
  #blockers(waiter: Waiter, stuck: ReadonlySet<Job>): Job[] {
    const holders = this.#holders(waiter).filter((job) => stuck.has(job));
    if (holders.length === 0 || holders[0] === waiter.job) return holders;
    const held = holders.reduce((sum, job) => sum + job.weight, 0);
    return held > (waiter.resource.spareCapacity?.(waiter) ?? 0) ? holders : [];
  }

  #reachableFrom(waiter: Waiter): Set<Job> {
    const jobs = new Set(this.#holders(waiter));
    for (const job of jobs) {
      for (const wait of this.#waits(job)) for (const holder of this.#holders(wait)) jobs.add(holder);
    }
    return jobs;
  }

  #pathTo(goal: Job, from: Waiter, stuck: ReadonlySet<Job>, visited: Set<Job>): Step[] | undefined {
    const blockers = this.#blockers(from, stuck);
    if (blockers.includes(goal)) return [];
    for (const job of blockers) {
      if (visited.has(job)) continue;
      visited.add(job);
      for (const waiter of this.#waits(job)) {
        const rest = this.#pathTo(goal, waiter, stuck, visited);
        if (rest !== undefined) return [{ job, waiter }, ...rest];
      }
    }
    return undefined;
  }
}
