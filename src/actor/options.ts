import { checkCallback, checkCount, labelOf, nameIn, orDefault } from '../core/arguments.js';
import type { ErrorHandler } from '../core/failure.js';
import type { NameOptions } from '../core/options.js';
import type { PauseGate } from '../sync/pause-gate.js';
import { gateOf, type PauseToken } from '../sync/pause.js';

/** Options that every kind of actor takes. */
export interface ActorOptions extends NameOptions {
  /** The most calls that the mailbox holds, the running one not counted. 1024 by default. */
  capacity?: number | undefined;
  /** No call starts while this token's pause is requested, and a running call counts as its work. */
  pause?: PauseToken | undefined;
  /**
   * Gets each failure that no caller receives. Without it, the failure of a `tell` becomes an unhandled rejection.
   * It also gets a `StoppedError` for each `tell` that an abort discards, and the failure of a call whose caller gave up.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of an actor. */
export interface ActorStats {
  /** `'draining'` and `'aborting'` last from `stop` until the running call has returned. */
  state: 'running' | 'draining' | 'aborting' | 'stopped';
  /** Calls and timers' tasks being handled: the one that has the turn, and any of `concurrent` methods. */
  running: number;
  /** Calls in the mailbox. */
  queued: number;
  /** The most calls that the mailbox holds. */
  capacity: number;
  /** Blocked callers whose call has not started: each `ask` in the mailbox, and every call that waits for room. */
  waiting: number;
  /** Calls and timers' tasks that have returned or thrown. */
  handled: number;
  /** Those of them that threw, and the spawned tasks that did. */
  failed: number;
  /** Accepted `tell`s that an abort discarded. */
  dropped: number;
  /** How often a crash has been followed by a restart. */
  restarts: number;
}

export interface Settings {
  readonly label: string;
  readonly capacity: number;
  readonly gate: PauseGate | undefined;
  readonly onError: ErrorHandler | undefined;
}

export function readSettings(options: ActorOptions | undefined, kind: string): Settings {
  return {
    label: labelOf(nameIn(options), kind),
    capacity: checkCount('capacity', orDefault(options?.capacity, 1024), 0),
    gate: gateOf(options?.pause),
    onError: checkCallback('onError', options?.onError),
  };
}
