import type { Context } from '../../core/run/context.js';
import type { Failure } from '../../core/failure.js';
import type { KeyPermit } from '../../limit/keyed/keyed-state.js';
import type { PauseState } from '../../sync/pause-state.js';
import type { Trail } from '../tracking/lineage.js';

/** One item's place in a stage that calls a function. */
export class Slot {
  previous: Slot | undefined = undefined;
  next: Slot | undefined = undefined;
  state: 'queued' | 'running' | 'done';
  item: unknown;
  trail: Trail | undefined;
  index = 0;
  /** Whether it takes part of the stage's concurrency. */
  seated = false;
  /** Whether the user's code is at work on it, and the pause token that counts that, if any. */
  working = false;
  gate: PauseState | undefined = undefined;
  context: Context | undefined = undefined;
  /** Whether `output` waits to be handed on. */
  offers = false;
  output: unknown = undefined;
  outputTrail: Trail | undefined = undefined;
  /** Set in a stage with a `key`. */
  ticket: Ticket | undefined = undefined;

  constructor(item: unknown, trail: Trail | undefined, state: Slot['state']) {
    this.item = item;
    this.trail = trail;
    this.state = state;
  }
}

/** A slot's standing with its key. */
export interface Ticket {
  key: unknown;
  /** Why it fails with no call: `key` threw, or the limiter is disposed. */
  refusal: Failure | undefined;
  /** Its place in the `perKey` limiter, during an attempt. */
  seat: KeyPermit | undefined;
}
