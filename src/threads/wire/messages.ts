// The messages between the caller's side and a worker thread. The thread speaks first: its greeting carries a port for
// all later messages, so that they stay apart from any messages of the user's own.
import type { Modes } from '../../actor/target.js';
import type { PackedError } from './errors.js';

export const HELLO = 'millrace.host';

export interface Hello {
  readonly [HELLO]: true;
  /** Undefined on Deno, where the worker's own port is shared instead. See `multiplex` in ports.ts. */
  readonly port: unknown;
}

/** The bits of a call's flags. */
export const WANTS_RESULT = 1;
export const HAS_SIGNAL = 2;
export const CONCURRENT = 4;

/** A flat array, which is quick to clone. Each call has four entries: its id, its flags, its method and its arguments. */
export type CallBatch = unknown[];
export const PER_CALL = 4;

export interface StartMessage {
  type: 'start';
  label: string;
  modes: Modes | undefined;
  shared: SharedArrayBuffer | undefined;
  /** Whether the thread must send `started` for each call, so that the caller's side can enforce `runTimeout`. */
  announcesStarts: boolean;
}

export type ToThread =
  | CallBatch
  | StartMessage
  | { type: 'cancel'; id: number; reason: PackedError }
  /** The thread answers with `pong` as soon as it reads this, even while an async method is running. */
  | { type: 'ping' }
  | { type: 'stop'; mode: 'drain' | 'abort' };

/**
 * How a call ended. `'cancelled'` means that the method threw only because it was aborted. `'misuse'` means that the
 * call failed through no fault of the object's code, as when the method does not exist.
 */
export type ReplyOutcome = 'value' | 'error' | 'cancelled' | 'misuse';

export interface Reply {
  type: 'reply';
  pace: Pace;
  id: number;
  outcome: ReplyOutcome;
  /** The method's result if the outcome is `'value'`, and otherwise a `PackedError`. */
  result: unknown;
  /** Whether the method's signal must go on following the caller's signal after the call has ended. */
  keepsSignal: boolean;
}

/**
 * The average milliseconds that recent calls took, or `NaN` if none has ended. Sent as a message by itself, it also
 * says that there may be results in the shared buffer.
 */
export type Pace = number;

export type FromThread =
  | Pace
  | Reply
  | { type: 'ready' }
  | { type: 'pong' }
  | { type: 'started'; id: number }
  /** Says whether the thread has printed something that has not reached the caller's side yet. */
  | { type: 'output'; pending: boolean }
  /** Says whether the object has calls on `self` that have not finished. */
  | { type: 'selfCalls'; pending: boolean }
  /** The signal of this finished call has been garbage-collected, so aborts need no longer be forwarded to it. */
  | { type: 'forget'; id: number }
  /** A failure that has no caller, such as the error of a timer. */
  | { type: 'report'; error: PackedError }
  /** An abort has discarded a `tell` that the object made to itself. */
  | { type: 'dropped'; error: PackedError }
  | { type: 'crash'; error: PackedError; misuse: boolean }
  | { type: 'stopped'; error: PackedError | undefined };
