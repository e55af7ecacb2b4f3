import type { Failure } from '../../core/failure.js';
import type { Context } from '../../core/run/context.js';
import type { KeyPermit } from '../../limit/keyed/keyed-state.js';
import type { Lineage } from '../tracking/lineage.js';

/** One input's place in a stage that calls a function, from its arrival until its last output has left. */
export class Slot {
  // The fields are only declared, because V8 sets real class fields in a separate, slower call.
  /** The input's position among the inputs of the stage. */
  declare readonly index: number;
  declare item: unknown;
  declare lineage: Lineage | undefined;

  // The invoker manages these fields.
  /** A slot stays running until the user's function has really returned, even if the stage has been halted. */
  declare state: 'queued' | 'running' | 'done';
  declare context: Context | undefined;
  /** Whether the slot takes one unit of the stage's `concurrency`. */
  declare holdsPermit: boolean;
  /** Whether the user's code is at work on the slot. A generator that waits at a `yield` is running, but not working. */
  declare isWorking: boolean;
  /** Whether the run's pause is waiting for that work. */
  declare holdsPause: boolean;
  /** Only a stage with a `key` sets this. */
  declare keyed: KeyedCall | undefined;

  // The reorder buffer manages these fields.
  declare previous: Slot | undefined;
  declare next: Slot | undefined;
  /** Whether `output` is waiting to be passed on. */
  declare hasOutput: boolean;
  declare output: unknown;
  declare outputLineage: Lineage | undefined;

  constructor(index: number, item: unknown, lineage: Lineage | undefined) {
    this.index = index;
    this.item = item;
    this.lineage = lineage;
    this.state = 'queued';
    this.context = undefined;
    this.holdsPermit = false;
    this.isWorking = false;
    this.holdsPause = false;
    this.keyed = undefined;
    this.previous = undefined;
    this.next = undefined;
    this.hasOutput = false;
    this.output = undefined;
    this.outputLineage = undefined;
  }
}

export interface KeyedCall {
  key: unknown;
  /** Set if the item has to fail without a call, because `key` threw or the limiter has been disposed. */
  failure: Failure | undefined;
  /** The permit from the `perKey` limiter, during an attempt. */
  permit: KeyPermit | undefined;
}
