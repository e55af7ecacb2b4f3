// Orders the waiting tasks of a TaskQueue, using p-queue's `PriorityQueue`.
//
// Every new task goes into the `PriorityQueue`, which is a sorted array of functions. We need two things that it lacks:
// - Its `remove` searches the array, so cancelling many tasks would be quadratic. So each function refers to its task
//   through a ticket, and removing the task only empties the ticket. The function stays behind, and does nothing.
// - It cannot show its first element without removing it, or put an element back ahead of others of equal priority. But
//   the first task may be unable to start, as during a pause. So a dequeued task stays in a heap, `#front`, until it
//   starts. Without a pause, a rate or `setPriority`, a task leaves that heap as soon as it has entered.
//
// One cost does grow with the backlog: to insert a task ahead of others, `PriorityQueue` shifts the rest of its array.
//
// Invariants:
// - A task either has a ticket or is in `#front`.
// - If `#lastDequeued` is set, it is in `#front`, and it outranks every task that has a ticket.
import { PriorityQueue } from 'p-queue';
import { Heap } from '../../core/collections/heap.js';
import { List, nodesOf } from '../../core/collections/list.js';
import { RESOLVED } from '../../core/schedule/time-slice.js';
import { outranks, type QueuedTask, sortByRank, type Ticket } from './queued-task.js';

/** A short queue may hold this many more empty tickets than tasks, so that it is not rebuilt at every removal. */
const SPARE_EMPTY_TICKETS = 32;

export class TaskPriorityQueue {
  #priorityQueue = new PriorityQueue();
  /** The tickets that still have a task. */
  readonly #tickets = new List<Ticket>();
  readonly #front = new Heap<QueuedTask>(outranks);
  #lastDequeued: QueuedTask | undefined;

  get size(): number {
    return this.#tickets.size + this.#front.size;
  }

  /** Adds a new task, behind the others of its priority. */
  add(task: QueuedTask): void {
    const ticket: Ticket = { task, previous: undefined, next: undefined };
    task.ticket = ticket;
    this.#tickets.push(ticket);
    this.#enqueue(ticket, task.priority);
    if (this.#lastDequeued !== undefined && outranks(task, this.#lastDequeued))
      this.#lastDequeued = undefined;
  }

  /** Adds a task that was removed earlier. It goes ahead of the tasks of its priority that were added after it. */
  putBack(task: QueuedTask): void {
    this.#front.push(task);
  }

  /** Returns the task that outranks all the others, without removing it. */
  peek(): QueuedTask | undefined {
    while (this.#lastDequeued === undefined && this.#tickets.size > 0) {
      const moveToFront = this.#priorityQueue.dequeue();
      void moveToFront?.();
    }
    return this.#front.first;
  }

  remove(task: QueuedTask): void {
    if (task === this.#lastDequeued) this.#lastDequeued = undefined;
    if (task.ticket === undefined) this.#front.remove(task);
    else this.#emptyTicket(task);
    const emptyTickets = this.#priorityQueue.size - this.#tickets.size;
    if (emptyTickets > this.#tickets.size + SPARE_EMPTY_TICKETS) this.#dropEmptyTickets();
  }

  #enqueue(ticket: Ticket, priority: number): void {
    this.#priorityQueue.enqueue(() => this.#moveToFront(ticket), { priority });
  }

  /** This returns a promise only because `PriorityQueue` holds async functions. */
  #moveToFront({ task }: Ticket): Promise<void> {
    if (task !== undefined) {
      this.#emptyTicket(task);
      this.#front.push(task);
      this.#lastDequeued = task;
    }
    return RESOLVED;
  }

  /** `PriorityQueue` also keeps dequeued elements for a while. An empty ticket stops those from keeping a task alive. */
  #emptyTicket(task: QueuedTask): void {
    const ticket = task.ticket as Ticket;
    this.#tickets.remove(ticket);
    ticket.task = undefined;
    task.ticket = undefined;
  }

  /**
   * While the queue is stuck, callers may keep arriving and giving up, and their empty tickets would pile up. So we
   * build a new `PriorityQueue` once most tickets are empty, which spreads the cost over at least as many removals as
   * there are tasks. The tasks are added in order, so that each one is appended and nothing has to be shifted.
   */
  #dropEmptyTickets(): void {
    const tasks = nodesOf(this.#tickets).map((ticket) => ticket.task as QueuedTask);
    this.#priorityQueue = new PriorityQueue();
    for (const task of sortByRank(tasks)) this.#enqueue(task.ticket as Ticket, task.priority);
  }
}
