import { show } from '../../core/arguments.js';
import type { Task } from '../../core/run/context.js';
import { List } from '../../core/collections/list.js';
import type { Resource } from '../../core/wait/resource.js';
import type { Waiter } from '../../core/wait/waiter.js';
import type { LimiterState } from '../rate/limiter-state.js';
import type { Cost } from '../rate/cost.js';
import type { KeyedState } from './keyed-state.js';
import type { StartPermit, AdmissionGate } from '../admission-gate.js';

export interface Call {
  readonly task: Task<unknown>;
  readonly weight: number;
  cost: Cost | undefined;
  /** Set once it has its slot, and so no longer counts as waiting. */
  pass: StartPermit | undefined;
  /** It keeps its slot until two things are over: the task, and the call that starts it. */
  parts: number;
}

export function newCall(task: Task<unknown>, weight: number): Call {
  return { task, weight, cost: undefined, pass: undefined, parts: 2 };
}

/** A call that has all it needs, and is about to start. */
export interface Grant {
  previous: Grant | undefined;
  next: Grant | undefined;
  readonly waiter: Waiter<Call>;
  revoked: boolean;
}

/** One key of a KeyedLimiter, and the calls that wait for it. */
export class Key implements Resource {
  // Declared only, and with no base class, since most calls make a key of their own.
  declare readonly parent: KeyedState;
  declare readonly value: unknown;
  declare readonly calls: List<Waiter<Call>>;
  declare previous: Key | undefined;
  declare next: Key | undefined;
  declare grants: List<Grant> | undefined;
  declare rate: { readonly budget: LimiterState; readonly gate: AdmissionGate } | undefined;
  declare place: number;
  declare inTurns: boolean;
  declare forgotten: boolean;
  declare running: number;
  declare pauses: number;
  declare recoveredAt: number | undefined;

  constructor(parent: KeyedState, value: unknown) {
    this.parent = parent;
    this.value = value;
    this.calls = new List();
    this.previous = this.next = this.grants = this.rate = this.recoveredAt = undefined;
    this.place = -1;
    this.inTurns = this.forgotten = false;
    this.running = this.pauses = 0;
  }

  get label(): string {
    return this.parent.label;
  }

  /** Makes a call that has left the queue the first again. */
  putBack(waiter: Waiter<Call>): void {
    const { calls } = this;
    waiter.queue = calls;
    waiter.next = calls.first;
    if (calls.first === undefined) calls.last = waiter;
    else calls.first.previous = waiter;
    calls.first = waiter;
    calls.size++;
  }

  withdrawn(waiter: Waiter): void {
    if ((waiter.payload as Call).pass === undefined) this.parent.waiting--;
    this.parent.review(this);
  }

  spareCapacity(): number {
    return Math.min(this.parent.concurrency, this.parent.total) - 1;
  }

  describe(): string {
    const { concurrency, running, total } = this.parent;
    const obstacle = this.rate?.budget.pausedFor ? 'pauseFor' : 'its rate';
    const rate = this.rate?.gate.waiting ? `, held up by ${obstacle}` : '';
    const all = total === Infinity ? '' : `; ${running}/${total} running in all`;
    return `key ${show(this.value)}: ${this.running}/${concurrency} running, ${this.calls.size} waiting${rate}${all}`;
  }
}
