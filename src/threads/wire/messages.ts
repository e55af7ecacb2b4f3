// What the two sides say. The thread speaks first, with a port of its own, so that a user's own messages stay apart.
import type { Modes } from '../../actor/methods.js';
import type { PackedError } from './errors.js';

export const HELLO = 'millrace.host';

export interface Hello {
  readonly [HELLO]: true;
  /** Left out where the worker's own is to be shared. */
  readonly port: unknown;
}

/** A call's flags. */
export const WANTS_RESULT = 1;
export const HAS_SIGNAL = 2;
export const CONCURRENT = 4;

/** Four entries for each call: its id, its flags, its method and its arguments. */
export type Batch = unknown[];
export const PER_CALL = 4;

export interface StartMessage {
  type: 'start';
  label: string;
  modes: Modes | undefined;
  board: SharedArrayBuffer | undefined;
  /** Whether the thread must send `started` for each call, so that the caller's side can enforce `runTimeout`. */
  announcesStarts: boolean;
}

export type ToThread =
  | Batch
  | StartMessage
  | { type: 'cancel'; id: number; reason: PackedError }
  /** Answered as soon as it is read, even during a turn. */
  | { type: 'ping' }
  | { type: 'stop'; mode: 'drain' | 'abort' };

/** How a call ended. An `'echo'` only passes on its abort, and a `'misuse'` is of a method that is not there. */
export type Verdict = 'value' | 'error' | 'echo' | 'misuse';

export interface Reply {
  type: 'reply';
  pace: Pace;
  id: number;
  verdict: Verdict;
  /** A `PackedError`, unless the verdict is `'value'`. */
  result: unknown;
  /** Whether the method's signal is to go on following the caller's. */
  lent: boolean;
}

/** The milliseconds that a call has taken of late, or `NaN`. On its own, it is the bell: there is news on the board. */
export type Pace = number;

export type FromThread =
  | Pace
  | Reply
  | { type: 'ready' }
  | { type: 'pong' }
  | { type: 'started'; id: number }
  /** Says whether the thread has printed something that has not reached the caller's side yet. */
  | { type: 'output'; pending: boolean }
  /** Whether the object has made calls on `self` that are not over. */
  | { type: 'mail'; pending: boolean }
  /** Nobody uses that call's signal any more. */
  | { type: 'forget'; id: number }
  /** A failure with no caller, such as a timer's. */
  | { type: 'report'; error: PackedError }
  /** An abort has discarded a `tell` that the object made to itself. */
  | { type: 'dropped'; error: PackedError }
  | { type: 'crash'; error: PackedError; misuse: boolean }
  | { type: 'stopped'; error: PackedError | undefined };
