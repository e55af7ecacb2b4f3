import { checkChoice, checkDuration, checkOptions, messageOf, orDefault } from '../arguments.js';
import { StoppedError } from '../errors.js';
import { type Failure, ignore } from '../failure.js';
import { hooks } from '../hooks.js';
import { type CallerContext, captureContext } from '../platform/async-context.js';
import { done, rejected, RESOLVED } from '../schedule/time-slice.js';
import { startTimer, type StopTimer } from '../schedule/timers.js';
import { Completion } from '../wait/completion.js';
import { callName, type Resource } from '../wait/resource.js';
import { WaitQueue } from '../wait/wait-queue.js';

/**
 * The options of `stop` on an actor, an {@link ActorMap}, a {@link TaskQueue}, a {@link Batcher}, a
 * {@link Debouncer} or a {@link Pool}.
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
 * An internal option of `stop`, for a tree of actors. When a parent is aborted, its children must be aborted at once,
 * but they must not be disposed before the parent is. So the parent first stops each child with this option, which
 * aborts the child and *holds* its cleanup. An ordinary `stop` releases the hold later.
 * The symbol is global, so two copies of millrace agree on it.
 */
export const HOLD: unique symbol = Symbol.for('millrace.hold');

/** What a primitive with a `stop` method tells its `Shutdown`. It calls `Shutdown.finish` when its work has ended. */
export interface Stoppable extends Resource {
  /** Starts to finish the work that was accepted. This is called at most once, and never after `abort`. */
  drain(): void;
  /** Rejects the queued calls and aborts the running ones. This is called at most once, perhaps after `drain`. */
  abort(): void;
  /** The cleanup may now go ahead: see `HOLD`. A primitive that lacks this method is never held. */
  released?(): void;
}

/** The error that has stopped an actor for good. */
export interface Crash extends Failure {
  /** True if the actor has a supervisor, which has given up restarting it. */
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

/**
 * The `stop` method of actors, queues, batchers and pools, with its options and its callers. The phase only moves
 * forwards, and may skip a step: running, draining, aborting, stopped.
 */
export class Shutdown {
  phase: 'running' | 'draining' | 'aborting' | 'stopped' = 'running';
  readonly completion = new Completion();
  /** The async context of the first caller of `stop`. The cleanup runs in it. */
  stopper: CallerContext | undefined;
  /** Set if a crash, and not a caller, has caused the stop. */
  crash: Crash | undefined;
  /** The reason with which the primitive's signals were aborted. */
  reason: unknown;
  /** Whether the cleanup is on hold: see `HOLD`. */
  held = false;
  /** Whether the parent's code is still running some time after the abort: see `markOverdue`. */
  overdue = false;
  /** Whether a user has read `completion`, and so may be waiting for it. */
  #watched = false;
  readonly #primitive: Stoppable;
  readonly #stoppers = new WaitQueue();
  readonly #graceTimers: StopTimer[] = [];
  #cleanup: Failure | undefined;

  constructor(primitive: Stoppable) {
    this.#primitive = primitive;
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
      return rejected(this.#primitive, 'stop', error);
    }
    if (this.phase === 'stopped') return done(this.#primitive, 'stop');
    if (this.phase === 'draining' && gracePeriod !== Infinity) {
      this.#graceTimers.push(startTimer(gracePeriod, () => this.abort()));
    }
    const stopped = this.#stoppers.park<void>(this.#primitive, 'stop', undefined);
    // If a handler stops its own actor, diagnostics see a deadlock and reject this promise. That is a real deadlock only
    // if the handler awaits the promise, so the rejection must not count as unhandled.
    if (hooks.observers !== undefined) stopped.catch(ignore);
    return stopped;
  }

  drain(): void {
    if (this.phase !== 'running') return;
    this.phase = 'draining';
    this.stopper = captureContext();
    this.#primitive.drain();
  }

  abort(hold = false): void {
    if (this.phase === 'aborting' || this.phase === 'stopped') return;
    this.held = hold && this.#primitive.released !== undefined;
    this.phase = 'aborting';
    this.stopper ??= captureContext();
    this.#stopGraceTimers();
    this.#primitive.abort();
  }

  /** Call this when a user reads `completion`. */
  watch(): void {
    this.#watched = true;
    if (this.overdue) this.release();
  }

  /**
   * A held child waits for its parent's code to end. If that code is awaiting the child's `completion`, neither would
   * ever go on. So when the parent's code outlasts the abort, a child whose `completion` has been read is released.
   */
  markOverdue(): void {
    this.overdue = true;
    if (this.#watched) this.release();
  }

  release(): void {
    if (!this.held) return;
    this.held = false;
    this.#primitive.released?.();
  }

  /**
   * The work and the cleanup have ended. If the cleanup failed, pass its failure, which rejects the callers of `stop`.
   * `completion` rejects with the crash if there was one, and otherwise with that failure.
   */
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
