import type { Failure } from '../../core/failure.js';
import type { Context } from '../../core/run/context.js';
import type { KeyPermit } from '../../limit/keyed/keyed-state.js';
import type { Lineage } from '../tracking/lineage.js';

/** One input's place in a stage that calls a function, from its arrival until its last output has left. */
export class Slot {
  /** The input's position among the inputs of the stage. */
  readonly index: number;
  item: unknown;
  lineage: Lineage | undefined;

  // The invoker manages these fields.
  /** A slot stays running until the user's function has really returned, even if the stage has been halted. */
  state: 'queued' | 'running' | 'done' = 'queued';
  context: Context | undefined = undefined;
  /** Whether the slot takes one unit of the stage's `concurrency`. */
  holdsPermit = false;
  /** Whether the user's code is at work on the slot. A generator that waits at a `yield` is running, but not working. */
  isWorking = false;
  /** Whether the run's pause is waiting for that work. */
  holdsPause = false;
  /** Only a stage with a `key` sets this. */
  keyed: KeyedCall | undefined = undefined;

  // The reorder buffer manages these fields.
  previous: Slot | undefined = undefined;
  next: Slot | undefined = undefined;
  /** Whether `output` is waiting to be passed on. */
  hasOutput = false;
  output: unknown = undefined;
  outputLineage: Lineage | undefined = undefined;

  constructor(index: number, item: unknown, lineage: Lineage | undefined) {
    this.index = index;
    this.item = item;
    this.lineage = lineage;
  }
}

export interface KeyedCall {
  key: unknown;
  /** Set if the item has to fail without a call, because `key` threw or the limiter has been disposed. */
  failure: Failure | undefined;
  /** The permit from the `perKey` limiter, during an attempt. */
  permit: KeyPermit | undefined;
}
