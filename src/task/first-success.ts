// `firstSuccess`, which races tasks that start one after another.
//
// Invariants:
// - The call settles only when every task that started has returned, and so has every call of `onDrop`.
// - Each result is either returned or given to `onDrop`, exactly once.
// - No task starts once there is a winner, or once the caller has given up.
import {
  checkCallback,
  checkDuration,
  checkFunction,
  orDefault,
  plural,
  wrongType,
} from '../core/arguments.js';
import { abortError, type Failure, ignore, isStandardCancellation } from '../core/failure.js';
import { warnOfMistakes } from '../core/mistakes.js';
import { checkWaitOptions, throwIfAborted, type WaitOptions } from '../core/options.js';
import { captureContext } from '../core/platform/async-context.js';
import type { Task } from '../core/run/context.js';
import { report } from '../core/run/error-sink.js';
import { Job } from '../core/run/job.js';
import { TaskGroup } from '../core/run/task-group.js';
import { Deadline } from '../core/schedule/deadline.js';
import { rejected, soon } from '../core/schedule/time-slice.js';
import { isObject } from '../core/thenable.js';
import type { Resource } from '../core/wait/resource.js';
import { Waiter, watchCancellation } from '../core/wait/waiter.js';

/** The options of {@link firstSuccess}. */
export interface FirstSuccessOptions<T> extends WaitOptions {
  /**
   * How many milliseconds after one task the next task starts. If a task fails sooner, the next one starts at
   * once. With `Infinity`, each task is a fallback that starts only when the task before it has failed.
   *
   * @defaultValue 0, which starts all the tasks together.
   */
  stagger?: number | undefined;
  /**
   * Receives each result that the call does not return, so that you can close it. The call waits for a promise
   * that this returns.
   *
   * The signal of the result's task has already aborted. If `onDrop` fails because of that abort, the error is
   * ignored. Any other error becomes an unhandled rejection.
   */
  onDrop?: ((result: T) => unknown) | undefined;
}

/**
 * Runs `tasks` in a race, and resolves with the result of the first one to succeed.
 *
 * Unlike `Promise.any`, this cleans up after the losers. It aborts their signals, waits for them to return,
 * discards their errors, and passes their results to `onDrop`. So a loser that ignores its signal delays the
 * result. A task whose turn has not come is never called.
 *
 * The winner's signal is left alone, so you can still read the body of its response. That signal goes on
 * following the `signal` that you passed.
 *
 * Cancel safety: an abort or a timeout aborts every task, and the call rejects once they have returned. If a
 * task had already won, and the call was only waiting for the losers, the winner's result goes to `onDrop` too.
 *
 * @throws An `AggregateError` if every task fails, or if there are none. Its `errors` are in the order of `tasks`.
 *
 * @example
 * Ask a mirror too, if the primary has not answered within 20 ms.
 * ```ts
 * import { firstSuccess, sleep, type Task } from 'millrace';
 *
 * const fromPrimary: Task<string> = ({ signal }) => sleep(60_000, { signal }).then(() => 'primary');
 * const fromMirror: Task<string> = async () => 'mirror';
 *
 * console.log(await firstSuccess([fromPrimary, fromMirror], { stagger: 20 })); // → mirror
 * ```
 */
export function firstSuccess<T>(tasks: Iterable<Task<T>>, options?: FirstSuccessOptions<T>): Promise<T> {
  warnOfMistakes('firstSuccess', options, 'stagger onDrop signal timeout');
  let race: Race<T>;
  try {
    checkWaitOptions(options);
    race = new Race(checkTasks(tasks), options);
    throwIfAborted(options?.signal);
  } catch (error) {
    return rejected({ label: 'firstSuccess' }, '', error);
  }
  return race.run(options);
}

function checkTasks<T>(tasks: Iterable<Task<T>>): Task<T>[] {
  if (!isObject(tasks) || typeof tasks[Symbol.iterator] !== 'function') {
    throw wrongType('tasks', 'an iterable of functions', tasks);
  }
  return Array.from(tasks, (task, index) => checkFunction(`tasks[${index}]`, task));
}

class Race<T> implements Resource {
  readonly label = 'firstSuccess';
  readonly #tasks: readonly Task<T>[];
  readonly #stagger: number;
  readonly #onDrop: ((result: T) => unknown) | undefined;
  readonly #signal: AbortSignal | undefined;
  readonly #caller = new Waiter(this, '', undefined);
  readonly #callerContext = captureContext();
  /** A job for each task that has started, in order. */
  readonly #jobs: Job[] = [];
  readonly #errors: unknown[] = [];
  /** The tasks and the calls of `onDrop` that have yet to return. */
  readonly #running = new TaskGroup(() => this.#settleIfOver());
  #staggerTimer: Deadline | undefined;
  #cancellationWatch: Waiter | undefined;
  #winner: { readonly job: Job; readonly result: T } | undefined;
  /** Set when the caller has given up. */
  #failure: Failure | undefined;

  constructor(tasks: readonly Task<T>[], options: FirstSuccessOptions<T> | undefined) {
    this.#tasks = tasks;
    this.#stagger = checkDuration('stagger', orDefault(options?.stagger, 0));
    this.#onDrop = checkCallback('onDrop', options?.onDrop);
    this.#signal = options?.signal;
  }

  run(options: WaitOptions | undefined): Promise<T> {
    const result = this.#caller.wait<T>();
    this.#cancellationWatch = watchCancellation(this, options, (reason) => this.#giveUp(reason));
    this.#startNext();
    while (this.#stagger === 0 && this.#mayStartMore()) this.#startNext();
    this.#settleIfOver();
    return result;
  }

  describe(): string {
    return `${this.#jobs.length} of ${plural(this.#tasks.length, 'task')} started`;
  }

  #isDecided(): boolean {
    return this.#winner !== undefined || this.#failure !== undefined;
  }

  #mayStartMore(): boolean {
    return !this.#isDecided() && this.#jobs.length < this.#tasks.length;
  }

  #startNext(): void {
    if (!this.#mayStartMore()) return;
    const index = this.#jobs.length;
    const job = new Job(this, this.#signal, 1, this.#callerContext);
    this.#jobs.push(job);
    if (this.#stagger > 0 && this.#mayStartMore()) {
      this.#staggerTimer = new Deadline(this.#stagger, () => this.#startNext());
    }
    this.#running.spawn(job, this.#tasks[index] as Task<T>, {
      returned: (result) => (this.#isDecided() ? this.#drop(job, result as T) : this.#win(job, result as T)),
      threw: (error) => {
        this.#errors[index] = error;
        if (this.#stagger === 0 || job !== this.#jobs.at(-1)) return;
        this.#staggerTimer?.cancel();
        // Starting the next task here would overflow the stack if a long list of tasks all threw synchronously.
        soon(this, '', () => this.#startNext());
      },
    });
  }

  /** A task that has already failed is aborted too, because it may have left something open. */
  #win(job: Job, result: T): void {
    this.#winner = { job, result };
    this.#staggerTimer?.cancel();
    if (this.#jobs.length === 1) return;
    const reason = abortError('another task of firstSuccess succeeded first');
    for (const other of this.#jobs) if (other !== job) other.abort(reason);
  }

  #giveUp(reason: unknown): void {
    this.#failure = { error: reason };
    this.#staggerTimer?.cancel();
    for (const job of this.#jobs) job.abort(reason);
    if (this.#winner !== undefined) this.#drop(this.#winner.job, this.#winner.result);
    this.#settleIfOver();
  }

  #drop(loser: Job, result: T): void {
    const onDrop = this.#onDrop;
    if (onDrop === undefined) return;
    this.#running.spawn(new Job(this, undefined, 1, this.#callerContext), () => onDrop(result), {
      returned: ignore,
      // The abort may have closed the result already. Cancelling the body of an aborted response, for example, rejects
      // with the abort's reason. That is not a failure to clean up.
      threw: (error) => {
        if (!isStandardCancellation(error, loser.abortedWith?.error)) report(error, undefined);
      },
    });
  }

  #settleIfOver(): void {
    if (this.#running.size > 0 || this.#mayStartMore() || !this.#caller.pending) return;
    this.#cancellationWatch?.discard();
    if (this.#failure !== undefined) this.#caller.fail(this.#failure.error);
    else if (this.#winner !== undefined) this.#caller.grant(this.#winner.result);
    else this.#caller.fail(new AggregateError(this.#errors, 'no task of firstSuccess succeeded'));
  }
}
