import { type CallerContext, captureContext } from '../platform/async-context.js';
import { checkChoice, checkDuration, checkOptions, messageOf, orDefault } from '../arguments.js';
import { done, rejected, RESOLVED } from '../schedule/time-slice.js';
import { startTimer, type StopTimer } from '../schedule/timers.js';
import { Completion } from '../wait/completion.js';
import { StoppedError } from '../errors.js';
import { type Failure, ignore } from '../failure.js';
import { hooks } from '../hooks.js';
import { callName, type Resource } from '../wait/resource.js';
import { WaitQueue } from '../wait/wait-queue.js';

/**
 * The options of `stop` on an actor, an {@link ActorMap}, a {@link TaskQueue}, a {@link Batcher} or a
 * {@link Pool}.
 *
 * In either mode, `stop` makes later calls reject with a {@link StoppedError}, and resolves once the running
 * functions have returned. It takes no `signal` or `timeout`. To stop waiting for a function that ignores its
 * signal, wrap the call in {@link withTimeout}.
 *
 * You can call `stop` again to hurry a stop that is in progress, for example to turn a drain into an abort. A
 * later call never delays the stop.
 *
 * @example
 * ```ts
 * import { sleep, TaskQueue } from 'millrace';
 *
 * const queue = new TaskQueue();
 * const upload = queue.run(({ signal }) => sleep(Infinity, { signal })).catch((error) => error.name);
 *
 * await queue.stop({ gracePeriod: 10 });
 * console.log(await upload); // → StoppedError
 * ```
 */
export interface StopOptions {
  /**
   * What happens to the calls that were made before the stop.
   *
   * - `'drain'` lets the running and queued calls finish, even during a pause. It does not wait for a caller
   *   that is iterating over an actor's `stepwise` or `concurrent` generator. That iteration is closed at
   *   once, and its next step rejects with a {@link StoppedError}.
   * - `'abort'` rejects the queued calls with a {@link StoppedError}, and aborts the signals of the running
   *   functions. The caller of a running function still gets whatever that function returns or throws. Each
   *   `tell` in an actor's mailbox is discarded, counted in `stats().dropped`, and reported to `onError` if
   *   the actor has that option.
   *
   * @defaultValue `'drain'`
   */
  mode?: 'drain' | 'abort' | undefined;
  /**
   * How many milliseconds a drain may take before it turns into an abort.
   *
   * @defaultValue No limit.
   */
  gracePeriod?: number | undefined;
}

/**
 * An option of `stop` by which an owner's abort reaches what it owns at once, and the disposal waits for a later `stop`.
 * That keeps a tree's disposals in order. It is registered, so that two copies of millrace agree on it.
 */
export const HOLD: unique symbol = Symbol.for('millrace.hold');

export interface Stoppable extends Resource {
  /** Finish the work that is there, then call `finish`. Called at most once, and never after `abort`. */
  drain(): void;
  /** Reject what is queued, abort what runs, then call `finish`. Called at most once, with or without a `drain` before. */
  abort(): void;
  /** `held` has ended. Only an owner that has this is ever held. */
  released?(): void;
}

export interface Crash extends Failure {
  /** Whether it has a supervisor, which has given up. */
  readonly restarted: boolean;
}

export function stoppedError(resource: Resource, operation: string, crash?: Crash): StoppedError {
  const failed = `${callName(resource, operation)} failed because it`;
  if (crash === undefined) return new StoppedError(`${failed} was stopped`);
  return new StoppedError(
    `${failed} ${crash.restarted ? 'gave up restarting' : 'stopped'} after: ${messageOf(crash.error)}`,
    {
      cause: crash.error,
    },
  );
}

export function disposedError(resource: Resource, operation: string): StoppedError {
  return new StoppedError(`${callName(resource, operation)} failed because it was disposed`);
}

/** The way from running to stopped, for everything that has `stop`. */
export class Shutdown {
  phase: 'running' | 'draining' | 'aborting' | 'stopped' = 'running';
  readonly completion = new Completion();
  /** The async context of the first caller of `stop`, for the cleanup. */
  stopper: CallerContext | undefined;
  /** Why it stops for good, if it is not by a caller's wish. */
  crash: Crash | undefined;
  /** What an abort has given the owner's signals. */
  reason: unknown;
  /** Whether the cleanup has to wait for the next `stop`. */
  held = false;
  /** Whether code that was running at its owner's abort is still running, and so may be waiting for `completion`. */
  overdue = false;
  #watched = false;
  readonly #owner: Stoppable;
  readonly #stoppers = new WaitQueue();
  readonly #graceTimers: StopTimer[] = [];
  #cleanup: Failure | undefined;

  constructor(owner: Stoppable) {
    this.#owner = owner;
  }

  stop(options: StopOptions | undefined): Promise<void> {
    if ((options as { [HOLD]?: true } | undefined)?.[HOLD]) {
      this.abort(this.phase === 'running');
      return RESOLVED;
    }
    const wasStopped = this.phase === 'stopped';
    let gracePeriod: number;
    try {
      checkOptions(options);
      gracePeriod = checkDuration('gracePeriod', orDefault(options?.gracePeriod, Infinity));
      if (checkChoice('mode', options?.mode, ['drain', 'abort']) === 'abort') this.abort();
      else this.drain();
      this.release();
      if (!wasStopped && this.#cleanup !== undefined) throw this.#cleanup.error;
    } catch (error) {
      return rejected(this.#owner, 'stop', error);
    }
    if (this.phase === 'stopped') return done(this.#owner, 'stop');
    if (this.phase === 'draining' && gracePeriod !== Infinity) {
      this.#graceTimers.push(startTimer(gracePeriod, () => this.abort()));
    }
    const stopped = this.#stoppers.park<void>(this.#owner, 'stop', undefined);
    // Diagnostics refuse a handler's wait for its own stop. Unless it is awaited, that is no fault.
    if (hooks.observers !== undefined) stopped.catch(ignore);
    return stopped;
  }

  drain(): void {
    if (this.phase !== 'running') return;
    this.phase = 'draining';
    this.stopper = captureContext();
    this.#owner.drain();
  }

  abort(hold = false): void {
    if (this.phase === 'aborting' || this.phase === 'stopped') return;
    this.held = hold && this.#owner.released !== undefined;
    this.phase = 'aborting';
    this.stopper ??= captureContext();
    this.#stopGraceTimers();
    this.#owner.abort();
  }

  /** A user has asked for `completion`. */
  watch(): void {
    this.#watched = true;
    if (this.overdue) this.release();
  }

  /** Ends a hold that may be keeping its own holder waiting. */
  markOverdue(): void {
    this.overdue = true;
    if (this.#watched) this.release();
  }

  release(): void {
    if (!this.held) return;
    this.held = false;
    this.#owner.released?.();
  }

  /** `cleanup` rejects the pending stops. `completion` rejects with `crash`, or else with `cleanup`. */
  finish(cleanup?: Failure): void {
    this.phase = 'stopped';
    this.stopper = undefined;
    this.#cleanup = cleanup;
    this.#stopGraceTimers();
    this.completion.settle(this.crash ?? cleanup);
    if (cleanup === undefined) this.#stoppers.grantAll();
    else this.#stoppers.failAll(() => cleanup.error);
  }

  #stopGraceTimers(): void {
    for (const stopTimer of this.#graceTimers.splice(0)) stopTimer();
  }
}
