import { checkCallback, checkCount, labelOf, nameIn, orDefault } from '../core/arguments.js';
import type { MaxWaitingOptions, NameOptions } from '../core/options.js';
import { ErrorSink } from '../core/run/error-sink.js';
import type { PauseState } from '../sync/pause-state.js';
import type { PauseToken } from '../sync/pause.js';
import { pauseStateOf } from '../sync/pause-token.js';

/**
 * Options that every kind of actor accepts.
 *
 * `name` identifies the actor in error messages and diagnostics. When {@link actor} wraps an instance of a
 * class, the default is the name of that class.
 */
export interface ActorOptions extends NameOptions, MaxWaitingOptions {
  /**
   * The most calls that the mailbox holds, not counting the running call.
   *
   * When the mailbox is full, further callers wait for room. **It does not limit the number of waiting
   * callers**, so it slows down only a producer that awaits its calls. For that limit, set `maxWaiting`. With
   * a capacity of 0, a call is accepted only when it can start.
   *
   * @defaultValue 1024
   */
  capacity?: number | undefined;
  /**
   * The most callers that may wait for a call that has not started. Once this many are waiting, another call
   * that would have to wait is rejected at once with an {@link OverflowError}, and is counted in
   * `stats().refused`. With 0, a call starts now or is rejected.
   *
   * A `tell` waits only if the mailbox is full, so it is neither counted nor refused while there is room.
   * The calls of `concurrent` methods wait in a mailbox of their own, and are counted separately.
   *
   * @defaultValue `Infinity`
   */
  maxWaiting?: number | undefined;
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
  /**
   * The number of calls, timer tasks and background tasks that threw. It includes a call that threw because its
   * caller had aborted it.
   */
  failed: number;
  /** The number of accepted `tell` calls that an abort discarded. */
  dropped: number;
  /** The number of calls that `maxWaiting` refused. */
  refused: number;
  /** The number of restarts after a crash. A restart is counted before the new object has been built. */
  restarts: number;
}

/** The options of every kind of actor, checked and with their defaults filled in. */
export interface ActorSettings {
  readonly label: string;
  readonly capacity: number;
  readonly maxWaiting: number;
  readonly pause: PauseState | undefined;
  readonly errors: ErrorSink;
}

/** The actors that have no `onError` share this, to keep an idle actor small. */
const NO_HANDLER = /* @__PURE__ */ new ErrorSink(undefined);

export function readSettings(options: ActorOptions | undefined, kind: string): ActorSettings {
  const label = labelOf(nameIn(options), kind);
  const onError = checkCallback('onError', options?.onError);
  return {
    label,
    capacity: checkCount('capacity', orDefault(options?.capacity, 1024), 0),
    maxWaiting: checkCount('maxWaiting', orDefault(options?.maxWaiting, Infinity), 0),
    pause: pauseStateOf(options?.pause),
    errors: onError === undefined ? NO_HANDLER : new ErrorSink(onError),
  };
}
