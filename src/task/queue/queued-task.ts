import type { Task } from '../../core/run/context.js';
import type { Heap } from '../../core/collections/heap.js';
import type { Job } from '../../core/run/job.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { Cost } from '../../limit/rate/cost.js';
import type { StartPermit } from '../../limit/admission-gate.js';
import type { ThrottledQueue } from './backlog.js';

/** What a caller asks of a TaskQueue. */
export interface Submission {
  readonly operation: 'run' | 'enqueue';
  readonly task: Task<unknown>;
  readonly priority: number;
  readonly id: string | number | undefined;
  /** The queue's rate together with the call's, if the call has one. */
  readonly cost: Cost | undefined;
  readonly runTimeout: number | undefined;
}

/** An entry's place among those that have no room, and for an `enqueue` the wait for it. */
export interface BlockedProducer {
  place: number;
  readonly entry: QueuedTask;
  readonly waiter: Waiter<QueuedTask> | undefined;
}

let entries = 0;

/** One task, from its call until it has returned. */
export class QueuedTask {
  readonly age = entries++;
  readonly submission: Submission;
  readonly job: Job;
  priority: number;
  /** The wait for the result. */
  call!: Waiter<QueuedTask>;
  // Of an `enqueue`:
  result: Promise<unknown> | undefined;
  signal: AbortSignal | undefined;
  /** Whether its `enqueue` has resolved, so that no caller is blocked on it. */
  handedOver = false;
  blockage: BlockedProducer | undefined;

  // While it is in the backlog:
  place = -1;
  heap: Heap<QueuedTask> | undefined;
  siding: ThrottledQueue | undefined;
  /** p-queue's function, which gives it a slot. */
  seat: (() => unknown) | undefined;

  // While it has a slot:
  previous: QueuedTask | undefined;
  next: QueuedTask | undefined;
  pass: StartPermit | undefined;
  /** Tells p-queue that the slot is free. */
  vacate: (() => void) | undefined;

  constructor(submission: Submission, job: Job) {
    this.submission = submission;
    this.job = job;
    this.priority = submission.priority;
  }
}

export function outranks(a: QueuedTask, b: QueuedTask): boolean {
  return a.priority === b.priority ? a.age < b.age : a.priority > b.priority;
}
