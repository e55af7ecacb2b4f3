// The state of one key of a KeyedLimiter. keyed-state.ts decides which key goes next, and key-table.ts for how long a
// key is remembered.
import { show } from '../../core/arguments.js';
import { List } from '../../core/collections/list.js';
import type { Resource } from '../../core/wait/resource.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { AdmissionGate, StartPermit } from '../admission-gate.js';
import type { Cost } from '../rate/cost.js';
import type { LimiterState } from '../rate/limiter-state.js';

/** What one call needs from its key, and what it has been given. */
export interface KeyRequest {
  readonly key: Key;
  readonly weight: number;
  /** True for a pipeline stage's request, and false for a call of `run` or `acquire`. */
  readonly isFromStage: boolean;
  /** The weight as a cost of the key's rate. It is kept because a gate takes a new object for a change of cost. */
  cost: Cost | undefined;
  /** Set once the call has been admitted. It then counts as running, and no longer as waiting. */
  permit: StartPermit | undefined;
}

/** A call of `run` or `acquire`, or a pipeline stage's request for a permit. Only a call of `run` has a job. */
export type Call = Waiter<KeyRequest>;

/** A key's own rate limiter, and the gate at which the key's first call waits for that limiter. */
export interface KeyRate {
  readonly limiter: LimiterState;
  readonly gate: AdmissionGate;
}

/** What a key needs to know about its KeyedLimiter. */
export interface KeyParent extends Resource {
  readonly concurrency: number;
  readonly total: number;
  readonly running: number;
  withdrawn(call: Waiter): void;
}

export class Key implements Resource {
  // Most calls make a key of their own, so this has to be cheap. The fields are only declared, as Waiter's are.
  declare readonly parent: KeyParent;
  /** The key as the user gave it. */
  declare readonly value: unknown;
  /** The calls that are waiting, oldest first. */
  declare readonly calls: List<Call>;
  /** How many of `calls` came from `run` or `acquire`. Only those count towards `maxWaiting`. */
  declare waitingCallers: number;
  /** How many calls have been admitted and have not ended, whether or not they have started. */
  declare running: number;
  declare refused: number;
  /** How often the key has been paused. A permit compares this to see if a pause has begun since its grant. */
  declare pauseCount: number;
  /** Made when first needed. If the KeyedLimiter has no `rate`, only a pause needs it. */
  declare rate: KeyRate | undefined;
  // These three are for the list of ready keys.
  declare isReady: boolean;
  declare previous: Key | undefined;
  declare next: Key | undefined;
  // These three belong to the KeyTable.
  declare isRemembered: boolean;
  declare forgetAt: number | undefined;
  declare place: number;

  constructor(parent: KeyParent, value: unknown) {
    this.parent = parent;
    this.value = value;
    this.calls = new List();
    this.waitingCallers = this.running = this.refused = this.pauseCount = 0;
    this.rate = this.previous = this.next = this.forgetAt = undefined;
    this.isReady = this.isRemembered = false;
    this.place = -1;
  }

  get label(): string {
    return this.parent.label;
  }

  withdrawn(call: Waiter): void {
    this.parent.withdrawn(call);
  }

  spareCapacity(): number {
    return Math.min(this.parent.concurrency, this.parent.total) - 1;
  }

  describe(): string {
    const { concurrency, running, total } = this.parent;
    const obstacle = this.rate?.limiter.pausedFor ? 'pauseFor' : 'its rate';
    const rate = this.rate?.gate.isWaiting ? `, held up by ${obstacle}` : '';
    const all = total === Infinity ? '' : `; ${running}/${total} running in all`;
    return `key ${show(this.value)}: ${this.running}/${concurrency} running, ${this.calls.size} waiting${rate}${all}`;
  }
}
