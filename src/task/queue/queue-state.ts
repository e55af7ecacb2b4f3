// The state behind a TaskQueue, and the policy of its TaskRunner. A slot is the right to run one task, and the queue has
// `concurrency` of them.
//
// A new task normally joins the backlog, and a DrainLoop starts tasks from there while slots are free. The loop puts
// starts off when the time slice is spent, and while it is in the middle of starting another task. That must not change
// the outcome of any call, so a call that would notice the difference first lets the loop catch up.
//
// Invariants:
// - A task is called as soon as it has a slot, so `running` holds only tasks that have started.
// - A task keeps its slot until it has really returned, and the slot is free before the task's caller resumes.
import { plural } from '../../core/arguments.js';
import { List, nodesOf } from '../../core/collections/list.js';
import { type ErrorHandler, type Failure, reasonOf } from '../../core/failure.js';
import {
  type MaxWaitingOptions,
  rejectIfCannotStart,
  type RunOptions,
  throwIfAborted,
  type WaitOptions,
} from '../../core/options.js';
import type { Task } from '../../core/run/context.js';
import { ErrorSink } from '../../core/run/error-sink.js';
import { Shutdown, type Stoppable, stoppedError, type StopOptions } from '../../core/run/shutdown.js';
import { type CallDetails, type Policy, TaskRunner } from '../../core/run/task-runner.js';
import { DrainLoop } from '../../core/schedule/drain-loop.js';
import { done, loopShouldYield, soon } from '../../core/schedule/time-slice.js';
import { type Resource, timedOut } from '../../core/wait/resource.js';
import { WaitLimit } from '../../core/wait/wait-limit.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import type { Waiter } from '../../core/wait/waiter.js';
import { checkCost, type Cost } from '../../limit/rate/cost.js';
import type { PauseState } from '../../sync/pause-state.js';
import { Backlog, type BacklogListener } from './backlog.js';
import { Capacity } from './capacity.js';
import type { QueuedTask } from './queued-task.js';

export interface QueueSettings extends MaxWaitingOptions {
  readonly label: string;
  readonly concurrency: number;
  readonly capacity: number;
  readonly cost: Cost | undefined;
  readonly pause: PauseState | undefined;
  readonly onError: ErrorHandler | undefined;
}

type Call = Waiter<QueuedTask>;

export class QueueState implements Policy<QueuedTask, QueuedTask>, Stoppable, BacklogListener {
  readonly label: string;
  readonly shutdown = new Shutdown(this);
  readonly backlog: Backlog;
  readonly capacity: Capacity;
  /** This is not a Set, because a Set's discarded tables would keep finished tasks alive for the young collector. */
  readonly running = new List<QueuedTask>();
  readonly idleWaiters = new WaitQueue();
  concurrency: number;
  readonly #runner: TaskRunner<QueuedTask, QueuedTask>;
  /** The runner applies `maxWaiting` to `run`. This applies it to the wait for room, which the runner never sees. */
  readonly #waitLimit: WaitLimit;
  readonly #errors: ErrorSink;
  readonly #loop: DrainLoop;
  /** The resource of a task from `enqueue`. It differs from the queue in that nobody need await the task's result. */
  readonly #detached: Resource;

  constructor(settings: QueueSettings) {
    this.label = settings.label;
    this.concurrency = settings.concurrency;
    this.backlog = new Backlog(this, settings.cost, settings.pause);
    this.capacity = new Capacity(this, this.backlog, settings.capacity);
    this.#errors = new ErrorSink(settings.onError);
    this.#runner = new TaskRunner(this, settings, this.#errors);
    this.#waitLimit = new WaitLimit(settings);
    this.#loop = new DrainLoop(this, 'run', {
      step: () => this.#startNext(),
      stopped: () => this.#serveWaiters(),
    });
    this.#detached = {
      label: this.label,
      parent: this,
      isDetached: true,
      withdrawn: (waiter, reason) => this.withdrawn(waiter, reason),
    };
  }

  get refused(): number {
    return this.#runner.refused + this.#waitLimit.refused;
  }

  #freeSlots(): number {
    return this.concurrency - this.running.size;
  }

  /** Whether the loop has put its work off until later. It is false inside a task that the loop is starting. */
  #isBehind(): boolean {
    return this.#loop.isScheduled && !this.#loop.isRunning;
  }

  // The methods of TaskQueue.

  /** Returns the promise for the caller of `run` or `enqueue`. `body` is the user's function. */
  submit(task: QueuedTask, body: Task<unknown>): Promise<unknown> {
    const isRun = task.operation === 'run';
    const result = isRun
      ? this.#runner.run('run', body, task.options, task)
      : this.#runner.run('result', body, withoutTimeout(task.options), task);
    if (task.state === 'admitted') this.#afterDirectAdmission(task);
    // If the task was refused, `result` is rejected with the reason, and the caller of `enqueue` gets that too.
    const promise = isRun || task.state === 'new' ? result : this.capacity.waitForRoom(task, result);
    this.#loop.run();
    return promise;
  }

  idle(options: WaitOptions | undefined): Promise<void> {
    return (
      rejectIfCannotStart(this, 'idle', options) ??
      (this.#isIdle() ? done(this, 'idle') : this.idleWaiters.park(this, 'idle', undefined, options))
    );
  }

  stop(options: StopOptions | undefined): Promise<void> {
    if (options?.mode === 'abort') this.#fillFreeSlots();
    return this.shutdown.stop(options);
  }

  resize(concurrency: number): void {
    this.#fillFreeSlots();
    this.concurrency = concurrency;
    this.#loop.run();
  }

  clear(reason: unknown): void {
    this.#fillFreeSlots();
    for (const task of this.backlog.tasks()) this.#reject(task, reason);
    this.#loop.run();
  }

  setPriority(id: string | number, priority: number): boolean {
    this.#fillFreeSlots();
    const tasks = this.backlog.tasksWithId(id);
    for (const task of tasks) {
      this.backlog.setPriority(task, priority);
      this.capacity.reorder(task);
    }
    this.#loop.run();
    return tasks.length > 0;
  }

  // The policy of the TaskRunner.

  prepare(task: QueuedTask): CallDetails<QueuedTask> {
    return { payload: task, resource: task.operation === 'run' ? this : this.#detached };
  }

  /**
   * Most tasks are left for the loop to start. A task is admitted directly only if it is forbidden to wait, or if a task
   * that the loop is starting has made the call and nobody is ahead.
   */
  tryAdmit(call: Call): boolean {
    const task = call.payload;
    task.call = call;
    if (task.cost !== undefined) checkCost(task.cost, task.operation);
    this.#catchUpBefore(task);
    // Catching up runs the user's code, which may have stopped the queue or aborted the signal.
    if (this.shutdown.phase !== 'running') throw stoppedError(this, task.operation);
    throwIfAborted(task.signal);

    // A task that the loop is starting may make a call of its own. If no task is ahead, that call starts at once too.
    const isNested = this.#loop.isRunning && !this.#loop.isScheduled && this.backlog.size === 0;
    if (!isNested && !this.#isForbiddenToWait(task)) return false;
    if (this.backlog.tryTakeNew(task, this.#freeSlots())) {
      this.#takeSlot(task);
      return true;
    }
    if (task.operation === 'enqueue') this.#checkEnqueueMayWait(task);
    return false;
  }

  /** No caller is blocked on the result of an `enqueue`, so the runner must not refuse that call. */
  countWaiting(call: Call): number | undefined {
    return call.payload.operation === 'run' ? this.#countBlockedCallers() : undefined;
  }

  /** This is the policy's method, which both `run` and the public `enqueue` reach. */
  enqueue({ payload: task }: Call): void {
    const { hasRoom } = this.capacity;
    this.backlog.add(task);
    if (!hasRoom) this.capacity.requestRoom(task);
  }

  release({ payload: task }: Call, failure: Failure | undefined): void {
    // The result of an `enqueue` may never be read, so we report whatever rejects it, even the abort of a stop. If the
    // result had been rejected already, the runner has dealt with the failure.
    if (failure !== undefined && task.operation === 'enqueue' && !task.isWithdrawn)
      this.#report(task, failure.error);
    this.#freeSlot(task);
    this.#loop.run();
  }

  // What the backlog, the waiters and the shutdown tell the queue.

  startTasks(): void {
    this.#loop.run();
  }

  rateFailed(task: QueuedTask, error: unknown): void {
    if (this.#reject(task, error)) soon(this, 'run', () => this.#report(task, error));
  }

  withdrawn(waiter: Waiter, reason: unknown): void {
    if (waitsForAllTasks(waiter)) return;
    const task = waiter.payload as QueuedTask;
    task.isWithdrawn = true;
    this.#reject(task, reason);
    this.#loop.run();
    // The user knows about an abort of the task's own signal, but nobody may notice that a detached task has timed out.
    const isOwnAbort = task.signal?.aborted && reasonOf(task.signal) === reason;
    if (!task.isDetached || isOwnAbort) return;
    // The waiter would abort the job only after we return, but `onError` should find the task already aborted.
    task.job.abort(reason);
    this.#report(task, reason);
  }

  drain(): void {
    this.backlog.gate.ignoresPause = true;
    this.#loop.run();
  }

  abort(): void {
    const errorFor = (task: QueuedTask): Error => stoppedError(this, task.operation);
    const undelivered = this.backlog.tasks().filter((task) => this.#reject(task, errorFor(task)));
    this.#loop.run();
    for (const task of nodesOf(this.running)) task.job.abort(errorFor(task));
    for (const task of undelivered) this.#report(task, errorFor(task));
  }

  // What error messages and the deadlock detector ask.

  describe(): string {
    const state = `${this.running.size}/${this.concurrency} running, ${plural(this.backlog.size, 'task')} waiting`;
    const { isPaused, heldUpBy } = this.backlog.gate;
    if (isPaused) return `paused, ${state}`;
    return heldUpBy === undefined ? state : `${state}, ${heldUpBy}`;
  }

  spareCapacity(waiter: Waiter): number {
    return waitsForAllTasks(waiter) ? 0 : this.concurrency - 1;
  }

  // Starting tasks.

  /** Starts the next task, and returns true, if any task can start now. */
  #startNext(): boolean {
    const task = this.backlog.takeNext(this.#freeSlots());
    if (task === undefined) return false;
    this.#takeSlot(task);
    this.capacity.grantRequest(task);
    this.#runner.start(task.call);
    task.permit?.started();
    return true;
  }

  /** Does for a task that `tryAdmit` admitted what the loop does for the other tasks. */
  #afterDirectAdmission(task: QueuedTask): void {
    if (task.job.hasStarted) {
      task.permit?.started();
      if (loopShouldYield(this)) this.#loop.wake();
      return;
    }
    // The stack was too deep, so the runner means to start the task later. By then the queue may have been paused or
    // cleared, so the task gives up its slot, and waits in the backlog instead.
    for (const call of this.#runner.takeBack()) {
      this.#freeSlot(call.payload);
      if (call.pending) this.enqueue(call);
    }
  }

  #takeSlot(task: QueuedTask): void {
    task.state = 'admitted';
    this.running.push(task);
  }

  #freeSlot(task: QueuedTask): void {
    this.running.remove(task);
    if (task.job.hasStarted) {
      task.permit?.finished();
    } else {
      task.permit?.cancel();
      task.permit = undefined;
    }
  }

  /** Serves the callers of `enqueue`, `idle` and `stop`. It is called each time that the loop stops. */
  #serveWaiters(): void {
    // If the loop is behind, it has not noticed that the last task has left, and may still be asking for a rate.
    if (this.backlog.size === 0) this.backlog.gate.release();
    this.capacity.grantFreeRoom();
    if (!this.#isIdle()) return;
    this.idleWaiters.grantAll();
    if (this.shutdown.phase !== 'running') this.shutdown.finish();
  }

  #isIdle(): boolean {
    return this.backlog.size === 0 && this.running.size === 0;
  }

  // Catching up. Each catch-up has a limit on its steps, because the tasks that it starts may keep adding more.

  /** Starts the tasks that were put off, if they could change what happens to the new `task`. */
  #catchUpBefore(task: QueuedTask): void {
    // The new task must not take the slot of a task of lower priority that should have started already.
    if (this.#isBehind() && task.priority > this.backlog.lowestPriority)
      this.#loop.catchUp(this.backlog.size);
    if (this.backlog.size === 0 || !this.#isForbiddenToWait(task)) return;

    // Nor may the new task be refused because of tasks that should have started already. The call may come from a task
    // that the queue's loop is starting, and a loop never nests, so this catch-up uses a loop of its own.
    const step = (): boolean => {
      this.backlog.catchUpWithRates();
      this.capacity.grantFreeRoom();
      return this.#isForbiddenToWait(task) && this.#startNext();
    };
    new DrainLoop(this, 'run', { step, stopped: () => this.capacity.grantFreeRoom() }).catchUp(
      this.backlog.size,
    );
  }

  /**
   * Before the backlog or the limit is changed, this starts the tasks that should have a slot already. It starts only
   * one task for each free slot, so that a long backlog of tasks that return at once can still be cleared.
   */
  #fillFreeSlots(): void {
    if (this.#isBehind()) this.#loop.catchUp(Math.min(this.#freeSlots(), this.backlog.size));
  }

  // Refusing and rejecting tasks.

  /** Whether `maxWaiting` or a timeout of 0 forbids a new task to wait in the backlog. */
  #isForbiddenToWait({ operation, options }: QueuedTask): boolean {
    if (operation === 'enqueue' && this.capacity.hasRoom) return options?.waitTimeout === 0;
    return !this.#waitLimit.allowsWaiting(this.backlog.blockedCallers, options);
  }

  /**
   * Counts the blocked callers, for a new task that could not start. Even after a catch-up some starts may be left, as
   * when the stack is too deep. Their callers are not counted. If a slot is left over for the new task as well, then that
   * task is not really waiting either, and this returns `undefined`.
   */
  #countBlockedCallers(): number | undefined {
    const putOff = this.backlog.countPutOff(this.#freeSlots());
    const isSlotLeftOver = putOff > 0 && this.backlog.countPutOff(this.#freeSlots() - 1) === putOff;
    return isSlotLeftOver ? undefined : Math.max(0, this.backlog.blockedCallers - putOff);
  }

  /** Throws the reason for refusing an `enqueue` whose task could not start, if there is a reason. */
  #checkEnqueueMayWait(task: QueuedTask): void {
    const blockedCallers = this.#countBlockedCallers();
    if (blockedCallers === undefined || !this.#isForbiddenToWait(task)) return;
    const refusal = this.capacity.hasRoom
      ? timedOut(this, 'enqueue', 0, 'waiting')
      : this.#waitLimit.refusal(this, 'enqueue', blockedCallers, task.options);
    if (refusal !== undefined) throw refusal;
  }

  /** Rejects the task's promises, and removes it from the backlog. Returns true if no caller is there to get the error. */
  #reject(task: QueuedTask, error: unknown): boolean {
    const isUndelivered = task.isDetached && task.call.pending;
    if (task.state === 'waiting') this.backlog.remove(task);
    this.capacity.failRequest(task, error);
    task.call.fail(error);
    return isUndelivered;
  }

  #report(task: QueuedTask, error: unknown): void {
    this.#errors.offer(error, task.job.caller);
  }
}

function waitsForAllTasks({ operation }: Waiter): boolean {
  return operation === 'idle' || operation === 'stop';
}

/** The `timeout` of an `enqueue` limits only its wait for room. The other options apply to its task. */
function withoutTimeout(options: RunOptions | undefined): RunOptions | undefined {
  return (
    options && { signal: options.signal, waitTimeout: options.waitTimeout, runTimeout: options.runTimeout }
  );
}
