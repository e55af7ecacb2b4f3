import type { Failure } from '../../core/failure.js';
import type { Context } from '../../core/run/context.js';
import type { KeyPermit } from '../../limit/keyed/keyed-state.js';
import type { Lineage } from '../tracking/lineage.js';

/** One input's place in a stage that calls a function, from its arrival until its last output has left. */
export interface Slot {
  /** The input's position among the inputs of the stage. */
  index: number;
  item: unknown;
  lineage: Lineage | undefined;

  // The invoker manages these fields.
  /** A slot stays running until the user's function has really returned, even if the stage has been halted. */
  state: 'queued' | 'running' | 'done';
  context: Context | undefined;
  /** Whether the slot takes one unit of the stage's `concurrency`. */
  holdsPermit: boolean;
  /** Whether the user's code is at work on the slot. A generator that waits at a `yield` is running, but not working. */
  isWorking: boolean;
  /** Whether the run's pause is waiting for that work. */
  holdsPause: boolean;
  /** Only a stage with a `key` sets this. */
  keyed: KeyedCall | undefined;
  /** The callbacks for the call's promise. They stay with the slot, in case it is used again. */
  callbacks: ResultCallbacks | undefined;

  // The reorder buffer manages these fields.
  previous: Slot | undefined;
  next: Slot | undefined;
  /** Whether `output` is waiting to be passed on. */
  hasOutput: boolean;
  output: unknown;
  outputLineage: Lineage | undefined;
}

/** A slot is a plain object, because V8 creates those faster than instances of a class. */
export function newSlot(): Slot {
  return {
    index: 0,
    item: undefined,
    lineage: undefined,
    state: 'queued',
    context: undefined,
    holdsPermit: false,
    isWorking: false,
    holdsPause: false,
    keyed: undefined,
    callbacks: undefined,
    previous: undefined,
    next: undefined,
    hasOutput: false,
    output: undefined,
    outputLineage: undefined,
  };
}

export interface ResultCallbacks {
  readonly onFulfilled: (value: unknown) => void;
  readonly onRejected: (error: unknown) => void;
}

export interface KeyedCall {
  key: unknown;
  /** Set if the item has to fail without a call, because `key` threw or the limiter has been disposed. */
  failure: Failure | undefined;
  /** The permit from the `perKey` limiter, during an attempt. */
  permit: KeyPermit | undefined;
}
