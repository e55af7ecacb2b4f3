// The tasks of a TaskQueue that have not started, and the choice of which one starts next.
//
// The pause and the rates are consulted only when a slot is free. So no task occupies a slot while it waits, and a task
// of high priority can overtake the others until the last moment.
//
// A task may have a rate of its own. If that rate is not ready, the task must not hold up the tasks behind it. So it
// moves from the ready queue to a throttled queue, which it shares with the tasks that use the same limiters.
//
// Invariants:
// - Every task is either in the ready queue or in a throttled queue.
// - A throttled queue is either waiting for its rate, or has at least one of its members in the ready queue.
// - A rate that has been granted is never kept while its task waits for a slot. It is used or given back.
import { Heap } from '../../core/collections/heap.js';
import { nodesOf } from '../../core/collections/list.js';
import { soon } from '../../core/schedule/time-slice.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { isCancelPending } from '../../core/wait/waiter.js';
import { AdmissionGate } from '../../limit/admission-gate.js';
import type { Cost } from '../../limit/rate/cost.js';
import type { PauseState } from '../../sync/pause-state.js';
import { outranks, type QueuedTask, sortByRank } from './queued-task.js';
import { TaskPriorityQueue } from './task-priority-queue.js';

/** What a backlog needs from its TaskQueue. */
export interface BacklogListener extends Resource {
  /** Called from a new stack when a pause has ended or a rate has been granted. */
  startTasks(): void;
  /** Called when a task's rate can never be granted. It must remove the task, and must not run the user's code. */
  rateFailed(task: QueuedTask, error: unknown): void;
}

/** The tasks that wait for one set of limiters. Only the first of them asks the limiters for its rate. */
interface ThrottledQueue {
  readonly tasks: Heap<QueuedTask>;
  readonly gate: AdmissionGate;
  /** How many tasks in the backlog use these limiters, including those that are in the ready queue. */
  members: number;
  isWaitingForRate: boolean;
  /** Whether the rate was granted while no slot was free, and none of the members has started since. */
  hasMissedTurn: boolean;
  hasReservedSlot: boolean;
}

export class Backlog {
  /** No task has a lower priority than this. It is not raised when a task leaves, until the backlog is empty. */
  lowestPriority = Infinity;
  /** Waits for the pause and for the queue's own rate, which hold up every task alike. */
  readonly gate: AdmissionGate;
  /** The queue's own rate. */
  readonly cost: Cost | undefined;
  readonly #listener: BacklogListener;
  readonly #pause: PauseState | undefined;
  /** The call of every task. The deadlock detector takes a call that is in no queue to be running. */
  readonly #calls = new WaitQueue<QueuedTask>();
  readonly #ready = new TaskPriorityQueue();
  readonly #throttledQueues = new Map<string, ThrottledQueue>();
  /** The throttled queues whose limiters have answered, and whose follow-up has yet to run. */
  readonly #answered = new Set<ThrottledQueue>();
  readonly #tasksById = new Map<string | number, Set<QueuedTask>>();
  #nextSequence = 0;
  #detachedTasks = 0;
  #reservedSlots = 0;

  constructor(listener: BacklogListener, cost: Cost | undefined, pause: PauseState | undefined) {
    this.#listener = listener;
    this.#pause = pause;
    this.cost = cost;
    this.gate = new AdmissionGate(() => soon(listener, 'run', () => listener.startTasks()), pause);
  }

  get size(): number {
    return this.#calls.size;
  }

  /** The number of tasks on which a caller is blocked: each `run`, and each `enqueue` that has not resolved. */
  get blockedCallers(): number {
    return this.size - this.#detachedTasks;
  }

  /** Returns all the tasks, in the order in which they would start. */
  tasks(): QueuedTask[] {
    return sortByRank(nodesOf(this.#calls).map((call) => call.payload));
  }

  tasksWithId(id: string | number): QueuedTask[] {
    return [...(this.#tasksById.get(id) ?? [])];
  }

  add(task: QueuedTask): void {
    const { id, limitersKey } = task;
    task.state = 'waiting';
    task.sequence = this.#nextSequence++;
    task.call.join(this.#calls);
    this.#ready.add(task);
    this.lowestPriority = Math.min(this.lowestPriority, task.priority);
    if (id !== undefined)
      this.#tasksById.set(id, (this.#tasksById.get(id) ?? new Set<QueuedTask>()).add(task));
    if (limitersKey !== undefined) {
      const throttled = this.#throttledQueues.get(limitersKey) ?? this.#addThrottledQueue(limitersKey);
      throttled.members++;
    }
  }

  remove(task: QueuedTask): void {
    this.#removeFromItsQueue(task);
    task.state = 'removed';
    task.call.leave();
    if (this.size === 0) this.lowestPriority = Infinity;
    if (task.isDetached) this.#detachedTasks--;
    if (task.id !== undefined) {
      const tasksWithId = this.#tasksById.get(task.id) as Set<QueuedTask>;
      tasksWithId.delete(task);
      if (tasksWithId.size === 0) this.#tasksById.delete(task.id);
    }
    const throttled = this.#throttledQueueOf(task);
    if (throttled === undefined) return;
    throttled.members--;
    if (throttled.members > 0) return;
    throttled.gate.release();
    this.#throttledQueues.delete(task.limitersKey as string);
  }

  /** Records that the task's `enqueue` has resolved. The task may have left the backlog already. */
  detach(task: QueuedTask): void {
    task.isDetached = true;
    if (task.state === 'waiting') this.#detachedTasks++;
  }

  setPriority(task: QueuedTask, priority: number): void {
    this.#removeFromItsQueue(task);
    task.priority = priority;
    this.lowestPriority = Math.min(this.lowestPriority, priority);
    this.#ready.putBack(task);
  }

  /**
   * Removes and returns the task that should start now, with its `permit` set. If no task can start, the listener will
   * hear when the pause or a rate allows one to. With `only`, this stops at the first task that is not that one.
   */
  takeNext(freeSlots: number, only?: QueuedTask): QueuedTask | undefined {
    while (freeSlots > this.#reservedSlots && this.#ready.size > 0) {
      const task = this.#ready.peek() as QueuedTask;
      if (only !== undefined && task !== only) return undefined;
      try {
        if (!this.#seekPermit(task)) return undefined;
      } catch (error) {
        this.#listener.rateFailed(task, error);
      }
      if (task.permit !== undefined) {
        this.remove(task);
        this.gate.release();
        return task;
      }
    }
    // No task could use the queue's rate now, so the limiter's other users may have it.
    this.gate.release();
    return undefined;
  }

  /** `takeNext` for a task that is not in the backlog. It returns whether the task may start, and never keeps the task. */
  tryTakeNew(task: QueuedTask, freeSlots: number): boolean {
    if (freeSlots <= this.#reservedSlots) return false;
    this.add(task);
    if (this.takeNext(freeSlots, task) !== undefined) return true;
    if (task.state === 'waiting') this.remove(task);
    task.state = 'new';
    return false;
  }

  /** A spent time slice also puts off the news that a rate was granted. This makes the tasks concerned ready now. */
  catchUpWithRates(): void {
    for (const throttled of this.#answered) {
      if (throttled.isWaitingForRate && !throttled.gate.isWaiting) this.#unthrottleFirst(throttled);
    }
    this.#answered.clear();
  }

  /**
   * Estimates how many tasks have a free slot to go to, and are here only because their start was put off. It does not
   * ask the limiters, so it takes a rate to be ready unless the backlog is already waiting for that rate.
   */
  countPutOff(freeSlots: number): number {
    if (this.gate.isPaused || this.gate.isWaiting) return 0;
    return Math.max(0, Math.min(this.#ready.size, freeSlots - this.#reservedSlots));
  }

  /**
   * Either gives the first task of the ready queue its permit, or moves it to its throttled queue. Returns false if it
   * does neither, because the whole backlog has to wait. It throws if the task's rate can never be granted.
   */
  #seekPermit(task: QueuedTask): boolean {
    const throttled = this.#throttledQueueOf(task);
    if (throttled?.isWaitingForRate) {
      this.#throttle(task, throttled);
      return true;
    }
    if (isCancelPending(task.call)) return false;

    // We ask for the queue's rate first, so that tasks stay in order while that rate is what holds them all up. But a
    // task's own cost includes the queue's rate, so a throttled queue that holds its rate needs nothing more.
    const gate = throttled?.gate.isHolding && !this.gate.isPaused ? throttled.gate : this.gate;
    if (gate === this.gate && !gate.ask(this.cost)) return false;
    if (throttled !== undefined && !gate.ask(task.cost)) {
      this.#throttle(task, throttled);
      return true;
    }
    task.permit = gate.takePermit();
    if (throttled !== undefined) throttled.hasMissedTurn = false;
    return true;
  }

  /** Removes the task from the ready queue or from its throttled queue, and lets the next member take its place. */
  #removeFromItsQueue(task: QueuedTask): void {
    const throttled = this.#throttledQueueOf(task);
    if (throttled === undefined || !task.isThrottled) {
      this.#ready.remove(task);
      if (throttled !== undefined && !throttled.isWaitingForRate) this.#unthrottleFirst(throttled);
      return;
    }
    const wasFirst = throttled.tasks.first === task;
    throttled.tasks.remove(task);
    task.isThrottled = false;
    if (!throttled.isWaitingForRate) return;
    if (throttled.tasks.size === 0) {
      throttled.gate.release();
      this.#unthrottleFirst(throttled);
    } else if (wasFirst) {
      this.#requestRate(throttled);
    }
  }

  /**
   * Moves a task from the ready queue to its throttled queue.
   *
   * A task needs its rate and a slot at the same moment. If other tasks always took the slot, and the limiter's other
   * users always took the rate, the task would starve. So after a missed turn, a slot is reserved during the next wait.
   */
  #throttle(task: QueuedTask, throttled: ThrottledQueue): void {
    this.#ready.remove(task);
    throttled.tasks.push(task);
    task.isThrottled = true;
    if (!throttled.isWaitingForRate && throttled.hasMissedTurn) {
      throttled.hasReservedSlot = true;
      this.#reservedSlots++;
    }
    throttled.isWaitingForRate = true;
    this.#requestRate(throttled);
  }

  /** Ends the wait of a throttled queue, and moves its first task back to the ready queue. */
  #unthrottleFirst(throttled: ThrottledQueue): void {
    if (throttled.hasReservedSlot) this.#reservedSlots--;
    throttled.hasReservedSlot = false;
    throttled.isWaitingForRate = false;
    const task = throttled.tasks.first;
    if (task === undefined) return;
    throttled.tasks.remove(task);
    task.isThrottled = false;
    this.#ready.putBack(task);
  }

  #requestRate(throttled: ThrottledQueue): void {
    try {
      if (!throttled.gate.ask(throttled.tasks.first?.cost)) return;
    } catch {
      // The rate can never be granted. The task will get the same error when it reaches the front of the ready queue.
    }
    this.#rateAnswered(throttled);
  }

  /** The limiters have granted or denied the rate. They may be in the middle of a call, so we go on from a new stack. */
  #rateAnswered(throttled: ThrottledQueue): void {
    this.#answered.add(throttled);
    soon(this.#listener, 'run', () => {
      this.#answered.delete(throttled);
      if (throttled.gate.isWaiting) return;
      if (throttled.isWaitingForRate) this.#unthrottleFirst(throttled);
      this.#listener.startTasks();
      if (throttled.isWaitingForRate || !throttled.gate.isHolding) return;
      // The rate was granted, but the task could not start.
      throttled.hasMissedTurn = !this.gate.isPaused;
      throttled.gate.release();
    });
  }

  #throttledQueueOf({ limitersKey }: QueuedTask): ThrottledQueue | undefined {
    return limitersKey === undefined ? undefined : this.#throttledQueues.get(limitersKey);
  }

  #addThrottledQueue(limitersKey: string): ThrottledQueue {
    const throttled: ThrottledQueue = {
      tasks: new Heap(outranks),
      gate: new AdmissionGate(() => this.#rateAnswered(throttled), this.#pause),
      members: 0,
      isWaitingForRate: false,
      hasMissedTurn: false,
      hasReservedSlot: false,
    };
    // The backlog's own gate waits for the pause. This gate has the pause only so that its permits count as work.
    throttled.gate.ignoresPause = true;
    this.#throttledQueues.set(limitersKey, throttled);
    return throttled;
  }
}
