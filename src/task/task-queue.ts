import { checkCount, checkFunction, checkNumber, labelOf, nameIn, orDefault } from '../core/arguments.js';
import { rejected } from '../core/breath.js';
import type { Task } from '../core/context.js';
import { checkMayStart, type NameOptions, type WaitOptions } from '../core/options.js';
import type { StopOptions } from '../core/shutdown.js';
import { tag } from '../core/tag.js';
import { gateOf, type PauseToken } from '../sync/pause.js';
import { type RateLimiter, windowOf } from '../sync/rate-limiter.js';
import { Dispatcher } from './dispatcher.js';

/** Options of a `TaskQueue`. */
export interface TaskQueueOptions extends NameOptions {
  /** The most tasks to run at once, 1 by default. It may be `Infinity`. */
  concurrency?: number | undefined;
  /** The most tasks that may wait to start before `enqueue` blocks, 1024 by default. */
  capacity?: number | undefined;
  /** Every task waits for it and counts against it. */
  rateLimiter?: RateLimiter | undefined;
  /** No task starts while this token's pause is requested, and running tasks count as its work. */
  pause?: PauseToken | undefined;
}

interface SubmitOptions extends WaitOptions {
  /** A higher one starts sooner. Equal ones start in call order. 0 by default. */
  priority?: number | undefined;
}

/** A snapshot of a `TaskQueue`. */
export interface TaskQueueStats {
  /** `'draining'` and `'aborting'` last from `stop` until the running tasks have returned. */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** The most tasks that run at once. */
  concurrency: number;
  /** Tasks in progress, those whose caller gave up included. */
  running: number;
  /** Tasks that have room and wait to start. */
  queued: number;
  /** The most tasks that have room. */
  capacity: number;
  /** Blocked callers: of a `run` that has not started, of an `enqueue` that waits for room, and of `idle`. */
  waiting: number;
}

/** Runs tasks by priority, a limited number at once. A task keeps its slot until it has really returned. */
export class TaskQueue implements AsyncDisposable {
  readonly #dispatcher: Dispatcher;

  constructor(options?: TaskQueueOptions) {
    this.#dispatcher = new Dispatcher(
      labelOf(nameIn(options), 'TaskQueue'),
      checkCount('concurrency', orDefault(options?.concurrency, 1), 1),
      checkCount('capacity', orDefault(options?.capacity, 1024), 0),
      windowOf(options?.rateLimiter),
      gateOf(options?.pause),
    );
  }

  static {
    tag(this, 'TaskQueue');
  }

  /** The most tasks to run at once. Lowering it lets the running ones finish. */
  get concurrency(): number {
    return this.#dispatcher.concurrency;
  }

  set concurrency(concurrency: number) {
    this.#dispatcher.concurrency = checkCount('concurrency', concurrency, 1);
  }

  /** Resolves once the queue has stopped and its tasks have returned. */
  get completion(): Promise<void> {
    return this.#dispatcher.shutdown.completion.promise;
  }

  /**
   * Runs `task` in its turn, and gives its result.
   *
   * Cancel safety: the caller is rejected at once. A task that has not started never does.
   * A running one has its signal aborted, and keeps its slot until it returns.
   */
  run<T>(task: Task<T>, options?: SubmitOptions): Promise<T> {
    return this.#submit('run', task, options);
  }

  /**
   * Waits for room in the queue, and gives the promise of the task's result, which never counts as unhandled.
   * `timeout` covers only the wait for room. `signal` covers the task too, as for `run`.
   *
   * Cancel safety: if it rejects, the task never runs.
   */
  enqueue<T>(task: Task<T>, options?: SubmitOptions): Promise<{ result: Promise<T> }> {
    return this.#submit('enqueue', task, options);
  }

  /**
   * Resolves once no task is running or waiting.
   *
   * Cancel safety: a rejection leaves the tasks alone.
   */
  idle(options?: WaitOptions): Promise<void> {
    return this.#dispatcher.idle(options);
  }

  /** Refuses later calls with `StoppedError`, and resolves once every task has really returned. */
  stop(options?: StopOptions): Promise<void> {
    return this.#dispatcher.shutdown.stop(options);
  }

  /** A snapshot of the tasks and the blocked callers. */
  stats(): TaskQueueStats {
    const { shutdown, concurrency, running, backlog, blocked, capacity, unawaited, idlers } =
      this.#dispatcher;
    return {
      state: shutdown.phase,
      concurrency,
      running: running.size,
      queued: backlog.size - blocked.size,
      capacity,
      waiting: backlog.size - unawaited + idlers.size,
    };
  }

  /** The same as `stop()`: it drains. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  #submit<R>(verb: 'run' | 'enqueue', task: Task<unknown>, options: SubmitOptions | undefined): Promise<R> {
    let priority: number;
    try {
      checkFunction('task', task);
      priority = checkNumber('priority', orDefault(options?.priority, 0), 'a finite number', Number.isFinite);
      checkMayStart(options);
    } catch (error) {
      return rejected(this.#dispatcher, verb, error);
    }
    return this.#dispatcher.submit(verb, task, priority, options);
  }
}
