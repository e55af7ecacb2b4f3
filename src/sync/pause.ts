import { labelOf, nameIn } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import type { NameOptions, RunOptions, WaitOptions } from '../core/options.js';
import type { TaskContext } from '../core/run/context.js';
import { tag } from '../core/tag.js';
import { PauseState } from './pause-state.js';
import { PausableTasks, Token } from './pause-token.js';

/**
 * The argument that {@link PauseToken.run} passes to its task.
 *
 * Do not share it between parallel branches: give each branch a `run` of its own. If they shared a worker,
 * one branch could stop and let `pause()` resolve while another was still running.
 */
export interface PauseWorker extends TaskContext {
  /**
   * Marks a point at which the task can safely pause.
   *
   * If a pause is requested, the call waits until `resume()`, and meanwhile the task does not count as
   * running. Otherwise the call resolves without waiting.
   *
   * Cancel safety: an abort or a timeout rejects the call at once, even during a pause. The task then counts
   * as running again, so `isPaused` is false until the task returns or pauses again.
   */
  readonly pauseIfRequested: (options?: WaitOptions) => Promise<void>;
}

/**
 * The side of a {@link PauseTokenSource} that you give to the work that should pause.
 *
 * Run your own code under the token with {@link PauseToken.run}. Actors, pipelines and task queues take the
 * token as their `pause` option, and a pause then waits for each of their running calls.
 *
 * If one piece of work calls another, give the token only to the outer one. Otherwise the inner call waits
 * for `resume()`, the outer call waits for the inner call, and `pause()` never resolves. Pipelines have these
 * further rules:
 *
 * - The stages of one pipeline do not block each other in this way.
 * - If a pipeline is the source of another pipeline, give the token to both.
 * - A stage's `retry` option pauses between attempts. A `retry` that you call inside the stage's function is
 *   part of that call, so the pause waits for all its attempts.
 * - A pause does not wait for, or stop, a read that the source has already begun, the callbacks of
 *   {@link track}, or anything that a `through` generator does while it waits for input.
 */
export interface PauseToken {
  /**
   * Whether a pause is requested. It is true from the call of `pause()` until `resume()`, or until that call
   * is aborted or times out.
   */
  readonly isPauseRequested: boolean;
  /** Whether a pause is requested and no work under the token is running. */
  readonly isPaused: boolean;
  /**
   * Runs `task` as work that a pause has to wait for, and resolves with its result.
   *
   * If a pause is already requested, the task does not start until `resume()`. Once it has started, it counts
   * as running until it returns, except while it waits in {@link PauseWorker.pauseIfRequested}.
   *
   * Any other wait counts as running, including a wait for a channel's next item. So receive the item outside
   * `run`, and call `run` once for each item.
   *
   * Cancel safety: the call rejects at once. A task that has not started never starts. A running task has its
   * signal aborted, and a pause still waits for it to return.
   *
   * @example
   * ```ts
   * import { Channel, PauseTokenSource } from 'millrace';
   *
   * const source = new PauseTokenSource();
   * const jobs = new Channel<string>();
   *
   * async function work() {
   *   for await (const job of jobs) await source.token.run(() => console.log(job));
   * }
   *
   * const working = work();
   * await source.pause();
   * await jobs.send('resize');
   * console.log('resuming'); // → resuming
   * source.resume(); // → resize
   * jobs.close();
   * await working;
   * ```
   */
  run<T>(task: (worker: PauseWorker) => T | PromiseLike<T>, options?: RunOptions): Promise<T>;
  /**
   * Waits until no pause is requested.
   *
   * The calling code does not count as work under the token, so `pause()` does not wait for it. Inside
   * {@link PauseToken.run}, use {@link PauseWorker.pauseIfRequested} instead, or the pause is never
   * confirmed.
   *
   * Cancel safety: a rejected call has no effect.
   *
   * @example
   * ```ts
   * import { PauseTokenSource } from 'millrace';
   *
   * const source = new PauseTokenSource();
   * await source.pause();
   * const waiting = source.token.waitWhilePaused();
   * console.log(source.stats().waiting); // → 1
   * source.resume();
   * await waiting;
   * ```
   */
  waitWhilePaused(options?: WaitOptions): Promise<void>;
}

/** A snapshot of a {@link PauseTokenSource}, as returned by {@link PauseTokenSource.stats}. */
export interface PauseStats {
  /** The number of running tasks and calls that a pause would have to wait for. */
  running: number;
  /** The number of waiting calls, both those of `pause()` and those that wait for `resume()`. */
  waiting: number;
}

/**
 * Pauses a group of tasks, and tells you when all of them have come to rest.
 *
 * Give its `token` to the work. From when `pause()` resolves until you call `resume()`, no work under the
 * token runs, so you can safely take a snapshot or swap a connection.
 *
 * There are two exceptions, which keep a shutdown from hanging. An actor or a queue that is stopped drains
 * even during a pause. And a task goes on if its `pauseIfRequested` is aborted or times out. `isPaused` is
 * false while such work runs.
 *
 * A pause does not keep the process alive, and neither does a handler for an operating system signal. If all
 * of a program's work can be paused, it needs a timer or a server to keep it from exiting.
 *
 * @example
 * ```ts
 * import { PauseTokenSource, sleep } from 'millrace';
 *
 * const source = new PauseTokenSource();
 * let copied = 0;
 * const copying = source.token.run(async ({ pauseIfRequested }) => {
 *   while (copied < 3) {
 *     await sleep(1);
 *     copied++;
 *     await pauseIfRequested();
 *   }
 * });
 *
 * await source.pause();
 * console.log(copied); // → 1
 * source.resume();
 * await copying;
 * console.log(copied); // → 3
 * ```
 */
export class PauseTokenSource {
  readonly #state: PauseState;
  readonly #tasks: PausableTasks;
  readonly #token: PauseToken;

  /** Creates a source that is not paused. */
  constructor(options?: NameOptions) {
    warnOfMistakes('new PauseTokenSource', options, 'name');
    this.#state = new PauseState(labelOf(nameIn(options), 'PauseToken'));
    this.#tasks = new PausableTasks(this.#state);
    this.#token = new Token(this.#tasks);
  }

  static {
    tag(this, 'PauseTokenSource');
  }

  /** The token to give to the work that should pause. */
  get token(): PauseToken {
    return this.#token;
  }

  /**
   * Whether a pause is requested. It is true from the call of `pause()` until `resume()`, or until that call
   * is aborted or times out.
   */
  get isPauseRequested(): boolean {
    return this.#state.requested;
  }

  /** Whether a pause is requested and no work under the token is running. */
  get isPaused(): boolean {
    return this.#state.paused;
  }

  /**
   * Requests a pause, and resolves once all work under the token has paused or finished.
   *
   * Pauses do not nest. However many times you call `pause`, one `resume()` ends the pause.
   *
   * Cancel safety: an abort or a timeout withdraws the request, so the work goes on. The request stays if
   * another call of `pause` is still waiting or has already resolved.
   *
   * @throws A {@link MillraceError} with the code `ERR_PAUSE_RESUMED` if `resume()` is called first.
   */
  pause(options?: WaitOptions): Promise<void> {
    warnIfDiagnosing('PauseTokenSource.pause', options, 'signal timeout');
    return this.#state.pause(options);
  }

  /** Ends the pause, so that the work goes on. It does nothing if no pause is requested. */
  resume(): void {
    this.#state.resume();
  }

  /** Returns a snapshot of the running work and the waiting calls. */
  stats(): PauseStats {
    const { working, pausers, parked } = this.#state;
    return { running: working, waiting: pausers.size + parked.size + this.#tasks.held.size };
  }
}
