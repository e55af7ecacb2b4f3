import {
  checkCallback,
  checkCount,
  checkFunction,
  checkNumber,
  labelOf,
  nameIn,
  orDefault,
  wrongType,
} from '../../core/arguments.js';
import { rejected } from '../../core/breath.js';
import type { Task } from '../../core/context.js';
import { abortError } from '../../core/failure.js';
import {
  checkMayStart,
  type NameOptions,
  type RunOptions,
  runTimeoutIn,
  type WaitOptions,
} from '../../core/options.js';
import type { StopOptions } from '../../core/shutdown.js';
import { tag } from '../../core/tag.js';
import { checkDemand, type Demand, demandFor } from '../../limit/demand.js';
import { demandOf, type Rate } from '../../limit/rate-limiter.js';
import { gateOf, type PauseToken } from '../../sync/pause.js';
import { Dispatcher } from './dispatcher.js';
import type { Submission } from './entry.js';

/** Options of a `TaskQueue`. */
export interface TaskQueueOptions extends NameOptions {
  /** The most tasks to run at once, 1 by default. It may be `Infinity`. */
  concurrency?: number | undefined;
  /** The most tasks that may wait to start before `enqueue` blocks, 1024 by default. */
  capacity?: number | undefined;
  /** Every task waits for it and counts against it. */
  rateLimiter?: Rate | undefined;
  /** No task starts while this token's pause is requested, and running tasks count as its work. */
  pause?: PauseToken | undefined;
  /**
   * Gets each failure that no caller waits for: of an enqueued task, even one that a stop dropped or aborted, and of a
   * task whose caller has left. A task's own `signal` and `clear` are not reported. Without it, an enqueued task's failure
   * shows only in its `result`.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** Options of one task of a `TaskQueue`. */
export interface SubmitOptions extends RunOptions {
  /** A higher one starts sooner. Equal ones start in call order. 0 by default. */
  priority?: number | undefined;
  /** Names the task for `setPriority`. */
  id?: string | number | undefined;
  /** The task waits for this too, beside the queue's own. Meanwhile it lets the tasks behind it pass. */
  rateLimiter?: Rate | undefined;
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
    this.#dispatcher = new Dispatcher({
      label: labelOf(nameIn(options), 'TaskQueue'),
      concurrency: checkCount('concurrency', orDefault(options?.concurrency, 1), 1),
      capacity: checkCount('capacity', orDefault(options?.capacity, 1024), 0),
      demand: demandOf(options?.rateLimiter),
      pause: gateOf(options?.pause),
      onError: checkCallback('onError', options?.onError),
    });
  }

  static {
    tag(this, 'TaskQueue');
  }

  /** The most tasks to run at once. Lowering it lets the running ones finish. */
  get concurrency(): number {
    return this.#dispatcher.slots.limit;
  }

  set concurrency(concurrency: number) {
    this.#dispatcher.resize(checkCount('concurrency', concurrency, 1));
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

  /** Gives the waiting tasks with this `id` another priority. False if there is none, as when it has started. */
  setPriority(id: string | number, priority: number): boolean {
    return this.#dispatcher.setPriority(checkId(id), checkPriority(priority));
  }

  /** Rejects every task that waits, with `reason` or else an `AbortError`. Running tasks go on, and so does the queue. */
  clear(reason?: unknown): void {
    this.#dispatcher.clear(
      reason === undefined ? abortError(`${this.#dispatcher.label} was cleared`) : reason,
    );
  }

  /** Refuses later calls with `StoppedError`, and resolves once every task has really returned. */
  stop(options?: StopOptions): Promise<void> {
    return this.#dispatcher.stop(options);
  }

  /** A snapshot of the tasks and the blocked callers. */
  stats(): TaskQueueStats {
    const { shutdown, slots, backlog, blocked, capacity, idlers } = this.#dispatcher;
    return {
      state: shutdown.phase,
      concurrency: slots.limit,
      running: slots.taken,
      queued: backlog.count - blocked.size,
      capacity,
      waiting: backlog.count - backlog.unawaited + idlers.size,
    };
  }

  /** The same as `stop()`: it drains. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  #submit<R>(verb: 'run' | 'enqueue', task: Task<unknown>, options: SubmitOptions | undefined): Promise<R> {
    let submission: Submission;
    try {
      submission = {
        verb,
        task: checkFunction('task', task),
        priority: checkPriority(orDefault(options?.priority, 0)),
        id: options?.id === undefined ? undefined : checkId(options.id),
        demand: this.#demandWith(options?.rateLimiter),
        runTimeout: runTimeoutIn(options),
      };
      checkMayStart(options);
      if (submission.demand !== undefined) checkDemand(submission.demand, verb);
    } catch (error) {
      return rejected(this.#dispatcher, verb, error);
    }
    return this.#dispatcher.submit(submission, options);
  }

  #demandWith(rate: Rate | undefined): Demand | undefined {
    const own = demandOf(rate);
    return own && demandFor([...own, ...(this.#dispatcher.backlog.demand ?? [])]);
  }
}

function checkPriority(priority: unknown): number {
  return checkNumber('priority', priority, 'a finite number', Number.isFinite);
}

function checkId(id: unknown): string | number {
  if (typeof id !== 'string' && typeof id !== 'number') throw wrongType('id', 'a string or a number', id);
  return id;
}
