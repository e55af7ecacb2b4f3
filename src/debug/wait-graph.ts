// The wait-for graph, in which a deadlock is a cycle. Each node is a running job, that is, a call of a user's function.
// A job's edges are the pending waits that its function has begun, and they lead to the jobs that hold what it needs.
//
// We cannot see which promises a function awaits. So we assume that a job needs all of its waits, and that the job is
// stuck if any of those waits is stuck.
import type { Job } from '../core/run/job.js';
import type { Resource } from '../core/wait/resource.js';
import type { Waiter } from '../core/wait/waiter.js';

/** A job in a cycle, with the wait by which that job depends on the next job in the cycle. */
export interface CycleEdge {
  readonly job: Job;
  readonly waiter: Waiter;
}

export class WaitGraph {
  readonly #waitsByJob = new Map<Job, Set<Waiter>>();
  readonly #jobsByResource = new Map<Resource, Set<Job>>();
  readonly #jobOfWait = new Map<Waiter, Job>();

  addJob(job: Job): void {
    this.#waitsByJob.set(job, new Set());
    this.#jobsByResource.set(
      job.resource,
      (this.#jobsByResource.get(job.resource) ?? new Set<Job>()).add(job),
    );
  }

  /** A job may end while some of its waits are pending. Those waits no longer block a job, so they are removed too. */
  removeJob(job: Job): void {
    for (const waiter of this.#waitsByJob.get(job) ?? []) this.#jobOfWait.delete(waiter);
    this.#waitsByJob.delete(job);
    const jobs = this.#jobsByResource.get(job.resource);
    if (jobs?.delete(job) && jobs.size === 0) this.#jobsByResource.delete(job.resource);
  }

  addWait(job: Job, waiter: Waiter): void {
    if (this.#waitsByJob.get(job)?.add(waiter)) this.#jobOfWait.set(waiter, job);
  }

  removeWait(waiter: Waiter): void {
    const job = this.#jobOfWait.get(waiter);
    if (job === undefined) return;
    this.#waitsByJob.get(job)?.delete(waiter);
    this.#jobOfWait.delete(waiter);
  }

  hasJob(job: Job): boolean {
    return this.#waitsByJob.has(job);
  }

  /** Returns the cycle that `waiter` completes, if any. The cycle ends with the job that began this wait. */
  cycleClosedBy(waiter: Waiter): CycleEdge[] | undefined {
    const caller = this.#jobOfWait.get(waiter);
    if (caller === undefined) return undefined;
    const stuck = this.#reachableFrom(waiter);
    if (!stuck.has(caller)) return undefined;
    this.#removeJobsThatCanFinish(stuck);
    const path = this.#pathTo(caller, waiter, stuck, new Set());
    return path && [...path, { job: caller, waiter }];
  }

  /**
   * If a resource has several permits, a cycle does not prove a deadlock, because a job outside the cycle may release a
   * permit. So we remove from `stuck` each job that the other stuck jobs do not block, until no more can be removed.
   */
  #removeJobsThatCanFinish(stuck: Set<Job>): void {
    let sizeBefore: number;
    do {
      sizeBefore = stuck.size;
      for (const job of stuck) {
        const isBlocked = this.#waitsOf(job).some((wait) => this.#blockersOf(wait, stuck).length > 0);
        if (!isBlocked) stuck.delete(job);
      }
    } while (stuck.size < sizeBefore);
  }

  #waitsOf(job: Job): Waiter[] {
    return [...(this.#waitsByJob.get(job) ?? [])];
  }

  /** Returns the running jobs that `waiter` may have to wait for. */
  #holdersOf(waiter: Waiter): Job[] {
    const { job, queue, resource } = waiter;
    if (resource.isDetached) return [];
    // A call that has left the queue is waiting only for its own function to return.
    if (job !== undefined && queue === undefined) return this.hasJob(job) ? [job] : [];
    if (resource.spareCapacity === undefined) return [];
    return [...(resource.parts?.(waiter) ?? [resource])].flatMap((part) => [
      ...(this.#jobsByResource.get(part) ?? []),
    ]);
  }

  /** Returns the stuck jobs that block `waiter` for ever. The result is empty if they leave enough permits for it. */
  #blockersOf(waiter: Waiter, stuck: ReadonlySet<Job>): Job[] {
    const holders = this.#holdersOf(waiter).filter((job) => stuck.has(job));
    if (holders.length === 0) return holders;
    // The call is waiting for its own function to return, so spare permits would not help it.
    if (holders[0] === waiter.job) return holders;
    const held = holders.reduce((sum, job) => sum + job.weight, 0);
    return held > (waiter.resource.spareCapacity?.(waiter) ?? 0) ? holders : [];
  }

  /** Returns every job that `waiter` may have to wait for, directly or through other jobs. */
  #reachableFrom(waiter: Waiter): Set<Job> {
    const jobs = new Set(this.#holdersOf(waiter));
    for (const job of jobs) {
      for (const wait of this.#waitsOf(job)) for (const holder of this.#holdersOf(wait)) jobs.add(holder);
    }
    return jobs;
  }

  /** Searches depth first for a path of stuck jobs that leads from the wait `from` to `goal`. */
  #pathTo(goal: Job, from: Waiter, stuck: ReadonlySet<Job>, visited: Set<Job>): CycleEdge[] | undefined {
    const blockers = this.#blockersOf(from, stuck);
    if (blockers.includes(goal)) return [];
    for (const job of blockers) {
      if (visited.has(job)) continue;
      visited.add(job);
      for (const waiter of this.#waitsOf(job)) {
        const rest = this.#pathTo(goal, waiter, stuck, visited);
        if (rest !== undefined) return [{ job, waiter }, ...rest];
      }
    }
    return undefined;
  }
}
