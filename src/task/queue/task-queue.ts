// The public face of a TaskQueue: its documentation, and the checks of its arguments. queue-state.ts does the work.
import {
  checkCallback,
  checkCount,
  checkFunction,
  checkNumber,
  labelOf,
  nameIn,
  orDefault,
  wrongType,
  refuseBareNumber,
} from '../../core/arguments.js';
import { abortError } from '../../core/failure.js';
import { warnIfDiagnosing, warnOfMistakes } from '../../core/mistakes.js';
import {
  checkRunOptions,
  type MaxWaitingOptions,
  type NameOptions,
  type RunOptions,
  type WaitOptions,
} from '../../core/options.js';
import type { Task } from '../../core/run/context.js';
import type { StopOptions } from '../../core/run/shutdown.js';
import { rejected } from '../../core/schedule/time-slice.js';
import { tag } from '../../core/tag.js';
import { type Cost, sumOfParts } from '../../limit/rate/cost.js';
import { costOf, type Rate } from '../../limit/rate/rate-limiter.js';
import { pauseStateOf } from '../../sync/pause-token.js';
import type { PauseToken } from '../../sync/pause.js';
import { QueueState } from './queue-state.js';
import { QueuedTask } from './queued-task.js';

const TASK_QUEUE_OPTIONS = 'concurrency capacity maxWaiting rateLimiter pause onError name';
const RUN_OPTIONS = 'priority id rateLimiter waitTimeout runTimeout signal timeout';
const ENQUEUE_OPTIONS = 'priority id rateLimiter waitTimeout runTimeout signal timeout';

/** The options of a {@link TaskQueue}. */
export interface TaskQueueOptions extends NameOptions, MaxWaitingOptions {
  /**
   * The most tasks that may run at the same time. It may be `Infinity`.
   *
   * @defaultValue 1
   */
  concurrency?: number | undefined;
  /**
   * How many tasks may be waiting to start before {@link TaskQueue.enqueue} makes its caller wait.
   *
   * With 0, `enqueue` waits until its task starts.
   *
   * This does not limit the number of callers. A call that finds the queue full waits for room, with its task
   * in memory. So memory is bounded only if the producer awaits each call, or if you set `maxWaiting`.
   *
   * @defaultValue 1,024
   */
  capacity?: number | undefined;
  /**
   * The most callers that may be blocked. Once this many are, another call that would have to wait is
   * rejected at once with an {@link OverflowError}, and is counted in `stats().refused`.
   *
   * A `run` is blocked until its task starts, and an `enqueue` until the queue has room. So an `enqueue` that
   * finds room is never refused. Calls of `idle` are not counted.
   *
   * @defaultValue `Infinity`
   */
  maxWaiting?: number | undefined;
  /** A rate that every task waits for and spends before it starts. */
  rateLimiter?: Rate | undefined;
  /**
   * A token that pauses the queue.
   *
   * No task starts while a pause is requested, and {@link PauseTokenSource.pause} waits for the running tasks
   * to return. A `stop` that drains the queue runs the remaining tasks even during a pause.
   */
  pause?: PauseToken | undefined;
  /**
   * Receives the errors that no caller is waiting for.
   *
   * These are the errors of tasks that were added with `enqueue`, and of tasks that fail after their caller
   * has given up. An enqueued task is also reported if it exceeds its `waitTimeout` or its
   * `runTimeout`, or if `stop` drops it or makes it fail. It is not reported if you cancel it with its own
   * `signal` or with `clear`.
   *
   * Without `onError`, the failure of an enqueued task shows only in its `result`, and the other errors are
   * ignored. Neither becomes an unhandled rejection.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** The options of {@link TaskQueue.run} and {@link TaskQueue.enqueue}. */
export interface SubmitOptions extends RunOptions {
  /**
   * A task with a higher priority starts sooner. It may be any finite number.
   *
   * Tasks of equal priority start in the order of their calls. A running task is never interrupted.
   *
   * @defaultValue 0
   */
  priority?: number | undefined;
  /** Identifies the task for {@link TaskQueue.setPriority}. Several tasks may have the same id. */
  id?: string | number | undefined;
  /**
   * A rate that this task spends in addition to the queue's `rateLimiter`.
   *
   * Both rates are spent at the same moment. While the task waits for its own rate, other tasks may overtake
   * it.
   */
  rateLimiter?: Rate | undefined;
}

/** A snapshot of a {@link TaskQueue}, as returned by {@link TaskQueue.stats}. */
export interface TaskQueueStats {
  /** The state is `'draining'` or `'aborting'` from the call of `stop` until the last task has returned. */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** The most tasks that may run at the same time. */
  concurrency: number;
  /** The number of running tasks, including those whose caller has given up. */
  running: number;
  /** The number of tasks that have room in the queue and are waiting to start. It is at most `capacity`. */
  queued: number;
  /** The value of the `capacity` option. */
  capacity: number;
  /**
   * The number of waiting callers: each `run` whose task has not started, each `enqueue` that is waiting for
   * room, and each `idle`.
   */
  waiting: number;
  /** The number of calls that have been rejected because of `maxWaiting`. */
  refused: number;
}

/**
 * Runs a backlog of tasks in order of priority, a limited number at a time.
 *
 * Use {@link TaskQueue.run} when the caller needs the task's result. Use {@link TaskQueue.enqueue} in a
 * producer that should wait only while the queue is full. If you need no priorities, pausing or draining, a
 * {@link Semaphore} is simpler.
 *
 * @example
 * ```ts
 * import { sleep, TaskQueue } from 'millrace';
 *
 * await using queue = new TaskQueue({ concurrency: 1 });
 * const job = (name: string) => () => sleep(1).then(() => console.log(name));
 *
 * await Promise.all([
 *   queue.run(job('first')),
 *   queue.run(job('routine')),
 *   queue.run(job('urgent'), { priority: 9 }),
 * ]);
 * // → first
 * // → urgent
 * // → routine
 * ```
 */
export class TaskQueue implements AsyncDisposable {
  readonly #state: QueueState;

  /** Creates an empty queue, which starts tasks as soon as they are added. */
  constructor(options?: TaskQueueOptions) {
    refuseBareNumber(options, 'concurrency');
    warnOfMistakes('new TaskQueue', options, TASK_QUEUE_OPTIONS);
    this.#state = new QueueState({
      label: labelOf(nameIn(options), 'TaskQueue'),
      concurrency: checkCount('concurrency', orDefault(options?.concurrency, 1), 1),
      capacity: checkCount('capacity', orDefault(options?.capacity, 1024), 0),
      maxWaiting: options?.maxWaiting,
      cost: costOf(options?.rateLimiter),
      pause: pauseStateOf(options?.pause),
      onError: checkCallback('onError', options?.onError),
    });
  }

  static {
    tag(this, 'TaskQueue');
  }

  /**
   * The most tasks that may run at the same time.
   *
   * You can set this at any time. If you lower it, the running tasks still finish, and no new task starts
   * until fewer than the new limit are running.
   */
  get concurrency(): number {
    return this.#state.concurrency;
  }

  set concurrency(concurrency: number) {
    this.#state.resize(checkCount('concurrency', concurrency, 1));
  }

  /** A promise that resolves once the queue has stopped and its last task has returned. */
  get completion(): Promise<void> {
    return this.#state.shutdown.completion.promise;
  }

  /**
   * Adds `task` to the queue, and returns the task's result.
   *
   * If there is no need to wait, `task` may be called synchronously, before this method returns. A full queue
   * does not reject the call, so a producer that calls `run` without awaiting it can fill the memory,
   * whatever the `capacity`. Await {@link TaskQueue.enqueue} in such a producer, or set `maxWaiting`.
   *
   * `timeout` covers the wait and the task together, `waitTimeout` only the wait, and `runTimeout` only the
   * task. With `timeout: 0`, a call that would have to wait is rejected. A task that can start at once does
   * start, but it times out unless it finishes before the next timer fires.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A task that has not started never runs. A
   * running task has its signal aborted, and counts against `concurrency` until it returns. So the task may
   * still take effect after the call has rejected.
   *
   * @throws {@link StoppedError} if `stop` was called earlier, or if a `stop` aborts before the task starts.
   * @throws {@link OverflowError} if the task cannot start now, and `maxWaiting` callers are blocked.
   */
  run<T>(task: Task<T>, options?: SubmitOptions): Promise<T> {
    warnIfDiagnosing('TaskQueue.run', options, RUN_OPTIONS);
    return this.#submit('run', task, options);
  }

  /**
   * Adds `task` to the queue, and waits only until the queue has room for it.
   *
   * Await this method in a producer, so that the producer slows down when the queue is full. It resolves with
   * `{ result }`, where `result` is a promise of the task's result. You may ignore `result`, because it never
   * causes an unhandled rejection. In that case give the queue an `onError`, or you will not learn that the
   * task failed.
   *
   * `timeout` covers only the wait for room, and `timeout: 0` rejects at once if there is no room.
   * `waitTimeout` covers the time from this call until the task starts. It rejects the call if that is still
   * waiting for room, and otherwise it rejects `result`. With `waitTimeout: 0`, the call is rejected unless
   * the task can start now. `runTimeout` covers only the task. `signal` covers everything: a later abort
   * rejects `result` and cancels the task.
   *
   * Cancel safety: if the call rejects, the task never runs.
   *
   * @throws {@link StoppedError} if `stop` was called earlier, or if a `stop` aborts while the call is
   * waiting for room.
   * @throws {@link OverflowError} if the call would have to wait for room, and `maxWaiting` callers are
   * blocked.
   *
   * @example
   * ```ts
   * import { TaskQueue } from 'millrace';
   *
   * await using queue = new TaskQueue({ capacity: 10, onError: (error) => console.log(`${error}`) });
   *
   * const { result } = await queue.enqueue(async () => 'saved');
   * console.log(await result); // → saved
   *
   * await queue.enqueue(() => Promise.reject(new Error('disk full')));
   * await queue.idle(); // → Error: disk full
   * ```
   */
  enqueue<T>(task: Task<T>, options?: SubmitOptions): Promise<{ result: Promise<T> }> {
    warnIfDiagnosing('TaskQueue.enqueue', options, ENQUEUE_OPTIONS);
    return this.#submit('enqueue', task, options);
  }

  /**
   * Waits until no task is running or waiting to start.
   *
   * Unlike `stop`, this leaves the queue open for more tasks. It resolves even if tasks have failed.
   *
   * Cancel safety: an abort or a timeout rejects only this call, and does not affect the tasks.
   */
  idle(options?: WaitOptions): Promise<void> {
    warnIfDiagnosing('TaskQueue.idle', options, 'signal timeout');
    return this.#state.idle(options);
  }

  /**
   * Changes the priority of every waiting task that has this `id`.
   *
   * @returns `false` if no such task is waiting, for example because the task has already started.
   *
   * @example
   * ```ts
   * import { sleep, TaskQueue } from 'millrace';
   *
   * await using queue = new TaskQueue();
   * const load = (id: string) => queue.run(() => sleep(1).then(() => console.log(id)), { id });
   *
   * const images = [load('top'), load('middle'), load('bottom')];
   * queue.setPriority('bottom', 1);
   * await Promise.all(images);
   * // → top
   * // → bottom
   * // → middle
   * ```
   */
  setPriority(id: string | number, priority: number): boolean {
    return this.#state.setPriority(checkId(id), checkPriority(priority));
  }

  /**
   * Removes every task that has not started, and rejects its call or its `result`.
   *
   * Running tasks continue, and the queue still accepts new tasks. The removed tasks are not reported to
   * `onError`.
   *
   * @param reason - The error to reject with. The default is an error named `AbortError`.
   *
   * @example
   * ```ts
   * import { sleep, TaskQueue } from 'millrace';
   *
   * await using queue = new TaskQueue();
   * const calls = [queue.run(() => sleep(1)), queue.run(() => sleep(1))];
   * queue.clear();
   * const results = await Promise.allSettled(calls);
   * console.log(results.map(({ status }) => status)); // → [ 'fulfilled', 'rejected' ]
   * ```
   */
  clear(reason?: unknown): void {
    this.#state.clear(reason === undefined ? abortError(`${this.#state.label} was cleared`) : reason);
  }

  /**
   * Stops the queue, and resolves once every task has returned.
   *
   * Later calls are rejected with {@link StoppedError}. By default the waiting tasks still run, even if the
   * queue is paused. With `mode: 'abort'`, they are rejected with `StoppedError`, and the running tasks have
   * their signals aborted. The caller of a running task still gets whatever that task returns or throws.
   *
   * This method takes no `signal` or `timeout`, because it has to see the work end. Pass a `gracePeriod` to
   * abort the work after a while, or wrap the call in {@link withTimeout} to stop waiting.
   *
   * @example
   * ```ts
   * import { sleep, TaskQueue } from 'millrace';
   *
   * const queue = new TaskQueue();
   * const { result } = await queue.enqueue(({ signal }) => sleep(60_000, { signal }));
   * await queue.stop({ gracePeriod: 10 });
   * await result.catch((error) => console.log(error.name)); // → StoppedError
   * ```
   */
  stop(options?: StopOptions): Promise<void> {
    warnOfMistakes('TaskQueue.stop', options, 'mode gracePeriod');
    return this.#state.stop(options);
  }

  /** Returns a snapshot of the tasks and the waiting callers. */
  stats(): TaskQueueStats {
    const state = this.#state;
    return {
      state: state.shutdown.phase,
      concurrency: state.concurrency,
      running: state.running.size,
      queued: state.capacity.used,
      capacity: state.capacity.limit,
      waiting: state.backlog.blockedCallers + state.idleWaiters.size,
      refused: state.refused,
    };
  }

  /** Calls {@link TaskQueue.stop} with no options, so the waiting tasks still run. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  #submit<R>(
    operation: 'run' | 'enqueue',
    task: Task<unknown>,
    options: SubmitOptions | undefined,
  ): Promise<R> {
    let queued: QueuedTask;
    try {
      checkFunction('task', task);
      const priority = checkPriority(orDefault(options?.priority, 0));
      const id = options?.id === undefined ? undefined : checkId(options.id);
      const cost = this.#costWith(options?.rateLimiter);
      checkRunOptions(options);
      queued = new QueuedTask(operation, priority, id, cost, options);
    } catch (error) {
      return rejected(this.#state, operation, error);
    }
    return this.#state.submit(queued, task) as Promise<R>;
  }

  /** If a call has a rate of its own, this returns the sum of that rate and the queue's. They are spent together. */
  #costWith(rate: Rate | undefined): Cost | undefined {
    const own = costOf(rate);
    return own && sumOfParts([...own, ...(this.#state.backlog.cost ?? [])]);
  }
}

function checkPriority(priority: unknown): number {
  return checkNumber('priority', priority, 'a finite number', Number.isFinite);
}

function checkId(id: unknown): string | number {
  if (typeof id !== 'string' && typeof id !== 'number') throw wrongType('id', 'a string or a number', id);
  return id;
}
