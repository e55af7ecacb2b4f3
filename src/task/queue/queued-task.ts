// What a TaskQueue knows about one task, from the call of `run` or `enqueue` until the task has returned.
import type { RunOptions } from '../../core/options.js';
import type { Job } from '../../core/run/job.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { StartPermit } from '../../limit/admission-gate.js';
import { type Cost, keyOf } from '../../limit/rate/cost.js';

/** Links an element of p-queue's `PriorityQueue` to its task. task-priority-queue.ts explains why tickets are needed. */
export interface Ticket {
  task: QueuedTask | undefined;
  previous: Ticket | undefined;
  next: Ticket | undefined;
}

/** A task's place among the tasks that are waiting for room. */
export interface RoomRequest {
  place: number;
  readonly task: QueuedTask;
  /** The wait of the caller of `enqueue`. The caller of `run` has none, because it waits for the result instead. */
  waiter: Waiter<QueuedTask> | undefined;
}

export class QueuedTask {
  readonly operation: 'run' | 'enqueue';
  readonly id: string | number | undefined;
  /** The call's own rate together with the queue's rate. It is undefined if the call has no rate of its own. */
  readonly cost: Cost | undefined;
  /** Names the limiters in `cost`. Tasks that have the same key wait for their rate together. */
  readonly limitersKey: string | undefined;
  readonly options: RunOptions | undefined;
  /** The caller's signal. It is copied because the caller may reuse its options object for another call. */
  readonly signal: AbortSignal | undefined;
  priority: number;
  /** The wait for the task's result. It is set as soon as the TaskRunner has made it. */
  call!: Waiter<QueuedTask>;
  /** Where the task is. A task that is refused stays 'new'. */
  state: 'new' | 'waiting' | 'admitted' | 'removed' = 'new';
  /** Whether the call was cancelled by a signal or a timeout. */
  isWithdrawn = false;

  // These fields are only for a task from `enqueue`.
  result: Promise<unknown> | undefined;
  /** Whether `enqueue` has resolved. From then on no caller is blocked on the task, so its failures go to `onError`. */
  isDetached = false;

  // These fields are used while the task is waiting.
  /** Orders tasks of equal priority. The lower number joined the backlog first. */
  sequence = 0;
  ticket: Ticket | undefined;
  /** The task's index in a heap: either that of the ready queue, or that of a throttled queue. */
  place = -1;
  /** Whether the task is in a throttled queue, and so not in the ready queue. */
  isThrottled = false;
  roomRequest: RoomRequest | undefined;

  // These fields are used once the task has been admitted.
  permit: StartPermit | undefined;
  previous: QueuedTask | undefined;
  next: QueuedTask | undefined;

  constructor(
    operation: 'run' | 'enqueue',
    priority: number,
    id: string | number | undefined,
    cost: Cost | undefined,
    options: RunOptions | undefined,
  ) {
    this.operation = operation;
    this.priority = priority;
    this.id = id;
    this.cost = cost;
    this.limitersKey = cost && keyOf(cost);
    this.options = options;
    this.signal = options?.signal;
  }

  get job(): Job {
    return this.call.job as Job;
  }
}

/** Whether `a` should start before `b`. */
export function outranks(a: QueuedTask, b: QueuedTask): boolean {
  return a.priority === b.priority ? a.sequence < b.sequence : a.priority > b.priority;
}

/** Sorts `tasks` into the order in which they should start. */
export function sortByRank(tasks: QueuedTask[]): QueuedTask[] {
  return tasks.sort((a, b) => (outranks(a, b) ? -1 : 1));
}
