// The `capacity` of a TaskQueue: which of the waiting tasks have room, and when each `enqueue` resolves.
//
// Room does not affect the order of the starts. A task that has no room is in the backlog like any other, and may start
// without ever getting room. Tasks get room in the order in which they would start.
import { Heap } from '../../core/collections/heap.js';
import { ignore } from '../../core/failure.js';
import { resolved } from '../../core/schedule/time-slice.js';
import type { Resource } from '../../core/wait/resource.js';
import { isCancelPending, Waiter } from '../../core/wait/waiter.js';
import type { Backlog } from './backlog.js';
import { outranks, type QueuedTask, type RoomRequest } from './queued-task.js';

export class Capacity {
  readonly limit: number;
  readonly #queue: Resource;
  readonly #backlog: Backlog;
  /** One request for each task in the backlog that has no room. */
  readonly #requests = new Heap<RoomRequest>((a, b) => outranks(a.task, b.task));

  constructor(queue: Resource, backlog: Backlog, limit: number) {
    this.#queue = queue;
    this.#backlog = backlog;
    this.limit = limit;
  }

  /** The number of waiting tasks that have room. */
  get used(): number {
    return this.#backlog.size - this.#requests.size;
  }

  /** Whether a new task would have room, without passing a task that is waiting for room. */
  get hasRoom(): boolean {
    return this.#requests.size === 0 && this.#backlog.size < this.limit;
  }

  /** Queues a task for which there is no room yet. */
  requestRoom(task: QueuedTask): void {
    task.roomRequest = { place: -1, task, waiter: undefined };
    this.#requests.push(task.roomRequest);
  }

  /** Returns the promise for the caller of `enqueue`, which resolves with `{ result }` once the task has room. */
  waitForRoom(task: QueuedTask, result: Promise<unknown>): Promise<unknown> {
    // The caller is free to ignore the result, so its failure must not become an unhandled rejection.
    result.catch(ignore);
    task.result = result;
    if (task.roomRequest === undefined) {
      this.#backlog.detach(task);
      return resolved(this.#queue, 'enqueue', { result });
    }
    // The task's own call watches the signal and the `waitTimeout`. If they cancel it, `failRequest` ends this wait.
    task.roomRequest.waiter = new Waiter(this.#queue, 'enqueue', task);
    return task.roomRequest.waiter.wait({ timeout: task.options?.timeout });
  }

  /** Gives any free room to the tasks that are waiting for it. */
  grantFreeRoom(): void {
    while (this.#requests.first !== undefined && this.used < this.limit) {
      const { task } = this.#requests.first;
      if (isCancelPending(task.call)) return;
      this.grantRequest(task);
    }
  }

  /** Ends the task's wait for room, if it has one, because the task has room or is about to start. */
  grantRequest(task: QueuedTask): void {
    const waiter = this.#removeRequest(task);
    if (!waiter?.pending) return;
    this.#backlog.detach(task);
    waiter.grant({ result: task.result });
  }

  /** Ends the task's wait for room, if it has one, because the task will never start. */
  failRequest(task: QueuedTask, error: unknown): void {
    this.#removeRequest(task)?.fail(error);
  }

  /** After a task's priority has changed, moves the task to its new place among the tasks that wait for room. */
  reorder({ roomRequest }: QueuedTask): void {
    if (roomRequest === undefined) return;
    this.#requests.remove(roomRequest);
    this.#requests.push(roomRequest);
  }

  #removeRequest(task: QueuedTask): Waiter | undefined {
    const request = task.roomRequest;
    if (request === undefined) return undefined;
    task.roomRequest = undefined;
    this.#requests.remove(request);
    return request.waiter;
  }
}
