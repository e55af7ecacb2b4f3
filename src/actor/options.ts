import { checkCallback, checkCount, labelOf, nameIn, orDefault } from '../core/arguments.js';
import type { ErrorHandler } from '../core/failure.js';
import type { NameOptions } from '../core/options.js';
import type { PauseState } from '../sync/pause-state.js';
import type { PauseToken } from '../sync/pause.js';
import { pauseStateOf } from '../sync/pause-token.js';

/**
 * Options that every kind of actor accepts.
 *
 * `name` identifies the actor in error messages and diagnostics. When {@link actor} wraps an instance of a
 * class, the default is the name of that class.
 */
export interface ActorOptions extends NameOptions {
  /**
   * The most calls that the mailbox holds, not counting the running call.
   *
   * When the mailbox is full, further callers wait for room. **The number of waiting callers has no limit**,
   * so `capacity` slows down only a producer that awaits its calls. With a capacity of 0, a call is accepted
   * only when it can start.
   *
   * @defaultValue 1024
   */
  capacity?: number | undefined;
  /**
   * A token that lets a {@link PauseTokenSource} pause the actor.
   *
   * No call starts while a pause is requested, and `pause()` waits for the running call to return. A drain
   * finishes the queued calls even during a pause.
   */
  pause?: PauseToken | undefined;
  /**
   * Receives each error that has no caller to go to.
   *
   * These are the errors of `tell` calls, timer tasks and background tasks. Without `onError`, each becomes
   * an unhandled rejection, which ends a Node process.
   *
   * It also receives two kinds of error that are otherwise ignored: the error of a call whose caller has
   * already given up, and a {@link StoppedError} for each `tell` that an abort discards.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of an actor's state and its counts of calls. */
export interface ActorStats {
  /**
   * The actor's state.
   *
   * It is `'draining'` or `'aborting'` from the call of `stop` until the stop has finished. It stays
   * `'running'` during a pause or a restart.
   */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** The number of calls and timer tasks that are running, including calls of `concurrent` methods. */
  running: number;
  /** The number of calls in the mailbox. */
  queued: number;
  /** The most calls that the mailbox can hold. */
  capacity: number;
  /**
   * The number of callers that are waiting for a call that has not started.
   *
   * This counts every call that is waiting for room, and every call in the mailbox except those made with
   * `tell`.
   */
  waiting: number;
  /** The number of calls and timer tasks that have returned or thrown. */
  handled: number;
  /** The number of calls, timer tasks and background tasks that threw. */
  failed: number;
  /** The number of accepted `tell` calls that an abort discarded. */
  dropped: number;
  /** The number of restarts after a crash. A restart is counted before the new object has been built. */
  restarts: number;
}

export interface Settings {
  readonly label: string;
  readonly capacity: number;
  readonly gate: PauseState | undefined;
  readonly onError: ErrorHandler | undefined;
}

export function readSettings(options: ActorOptions | undefined, kind: string): Settings {
  return {
    label: labelOf(nameIn(options), kind),
    capacity: checkCount('capacity', orDefault(options?.capacity, 1024), 0),
    gate: pauseStateOf(options?.pause),
    onError: checkCallback('onError', options?.onError),
  };
}
