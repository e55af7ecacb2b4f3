// p-queue's `queueClass`: the tasks that wait for a slot. p-queue asks for one when it has a slot, and only then are the
// pause and the rate consulted, so no task sits in a slot waiting, and priorities hold to the last moment. Invariants:
// - A task whose own rate is not ready steps aside into the siding for those limiters, and lets the others pass.
// - A siding either waits for its rate, or has at least one of its tasks on the main line.
// - A rate is held only within one round. A siding that found no slot for it keeps one during its next wait,
//   or the limiter's other users could starve it.
import { soon } from '../../core/schedule/time-slice.js';
import { ignore } from '../../core/failure.js';
import { Heap } from '../../core/collections/heap.js';
import { nodesOf } from '../../core/collections/list.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { isCancelPending } from '../../core/wait/waiter.js';
import { type Cost, keyOf } from '../../limit/rate/cost.js';
import { AdmissionGate } from '../../limit/admission-gate.js';
import type { PauseState } from '../../sync/pause-state.js';
import { type QueuedTask, outranks } from './queued-task.js';

export interface BacklogOwner extends Resource {
  /** A task may be able to start. */
  advance(): void;
  /** The entry's rate can never be granted. Must remove it, and run none of the user's code. */
  refuse(entry: QueuedTask, error: unknown): void;
}

export interface ThrottledQueue {
  readonly key: string;
  readonly aside: Heap<QueuedTask>;
  readonly gate: AdmissionGate;
  /** Its entries, aside or not. */
  members: number;
  waiting: boolean;
  missedTurn: boolean;
  keepsSlot: boolean;
}

export class Backlog {
  /** Its entries whose `enqueue` has resolved. */
  unawaited = 0;
  /** The slots that sidings keep. */
  kept = 0;
  /** No entry has a lower priority. It is exact only until one leaves. */
  leastPriority = Infinity;
  readonly gate: AdmissionGate;
  readonly cost: Cost | undefined;
  readonly #owner: BacklogOwner;
  readonly #pause: PauseState | undefined;
  readonly #calls = new WaitQueue<QueuedTask>();
  readonly #main = new Heap<QueuedTask>(outranks);
  readonly #sidings = new Map<string, ThrottledQueue>();
  readonly #byId = new Map<unknown, Set<QueuedTask>>();
  #offering = false;
  #heldUp = false;

  constructor(owner: BacklogOwner, cost: Cost | undefined, pause: PauseState | undefined) {
    this.#owner = owner;
    this.#pause = pause;
    this.cost = cost;
    this.gate = new AdmissionGate(() => soon(owner, 'run', () => owner.advance()), pause);
  }

  /** All its entries. */
  get count(): number {
    return this.#calls.size;
  }

  /** What p-queue may take now. Between rounds that is nothing, as its count of free slots may be out of date. */
  get size(): number {
    return this.#offering ? this.#main.size : 0;
  }

  /** Offers p-queue one task while `take` runs. False if the round was cut short, and another must follow. */
  round(take: () => void): boolean {
    const { kept } = this;
    this.#heldUp = false;
    this.#offering = this.#main.size > 0;
    if (this.#offering) take();
    this.#offering = false;
    if (kept !== this.kept) return false;
    if (!this.#heldUp) this.gate.release();
    return true;
  }

  enqueue(seat: () => unknown, { entry }: { entry: QueuedTask }): void {
    const { id, cost } = entry.submission;
    entry.seat = seat;
    entry.call.join(this.#calls);
    this.#put(entry, this.#main);
    if (id !== undefined) this.#byId.set(id, (this.#byId.get(id) ?? new Set<QueuedTask>()).add(entry));
    if (cost !== undefined) (entry.siding = this.#sidingFor(cost)).members++;
  }

  /** p-queue calls what this gives, so there is a function even when no task may start. */
  dequeue(): () => unknown {
    const { kept } = this;
    const entry = this.#main.first as QueuedTask;
    try {
      entry.pass = this.#turnstileFor(entry)?.pass();
    } catch (error) {
      this.#owner.refuse(entry, error);
    }
    const seat = entry.pass && entry.seat;
    if (seat !== undefined) this.remove(entry);
    if (seat !== undefined || this.#heldUp || kept !== this.kept) this.#offering = false;
    return seat ?? ignore;
  }

  setPriority(id: unknown, priority: number): void {
    for (const entry of this.withId(id)) {
      this.#takeOut(entry);
      entry.priority = priority;
      this.#put(entry, this.#main);
    }
  }

  withId(id: unknown): QueuedTask[] {
    return [...(this.#byId.get(id) ?? [])];
  }

  /** A copy, in the order in which they would start. */
  entries(): QueuedTask[] {
    return nodesOf(this.#calls)
      .map((call) => call.payload)
      .sort((a, b) => (outranks(a, b) ? -1 : 1));
  }

  remove(entry: QueuedTask): void {
    const { siding, submission } = entry;
    this.#takeOut(entry);
    entry.siding = entry.seat = undefined;
    entry.call.leave();
    if (this.count === 0) this.leastPriority = Infinity;
    if (entry.handedOver) this.unawaited--;
    const namesakes = submission.id === undefined ? undefined : this.#byId.get(submission.id);
    if (namesakes?.delete(entry) && namesakes.size === 0) this.#byId.delete(submission.id);
    if (siding === undefined) return;
    if (entry.pass !== undefined) siding.missedTurn = false;
    if (--siding.members > 0) return;
    siding.gate.release();
    this.#sidings.delete(siding.key);
  }

  #takeOut(entry: QueuedTask): void {
    const { siding } = entry;
    const heap = entry.heap as Heap<QueuedTask>;
    const wasFirst = heap.first === entry;
    heap.remove(entry);
    entry.heap = undefined;
    if (siding === undefined) return;
    if (heap === this.#main) {
      if (!siding.waiting) this.#recall(siding);
    } else if (siding.waiting && siding.aside.size === 0) {
      siding.gate.release();
      this.#recall(siding);
    } else if (siding.waiting && wasFirst) {
      this.#await(siding);
    }
  }

  /** The one that lets `entry` pass now, if any does. */
  #turnstileFor(entry: QueuedTask): AdmissionGate | undefined {
    const { siding, submission, call } = entry;
    if (siding?.waiting) return this.#stepAside(entry, siding);
    const gate = siding?.gate.holding && !this.gate.paused ? siding.gate : this.gate;
    // The queue's own rate first, since that holds up every task alike.
    this.#heldUp = isCancelPending(call) || (gate === this.gate && !gate.ask(this.cost));
    if (this.#heldUp) return undefined;
    return siding === undefined || gate.ask(submission.cost) ? gate : this.#stepAside(entry, siding);
  }

  #stepAside(entry: QueuedTask, siding: ThrottledQueue): undefined {
    this.#put(entry, siding.aside);
    if (!siding.waiting && (siding.keepsSlot = siding.missedTurn)) this.kept++;
    siding.waiting = true;
    this.#await(siding);
  }

  #await(siding: ThrottledQueue): void {
    try {
      if (!siding.gate.ask(siding.aside.first?.submission.cost)) return;
    } catch {
      // The entry is refused when it comes up on the main line.
    }
    this.#wake(siding);
  }

  #wake(siding: ThrottledQueue): void {
    soon(this.#owner, 'run', () => {
      if (siding.gate.waiting) return;
      if (siding.waiting) this.#recall(siding);
      this.#owner.advance();
      if (siding.waiting || !siding.gate.holding) return;
      siding.missedTurn = !this.gate.paused;
      siding.gate.release();
    });
  }

  /** Ends the siding's wait, and brings its first task back to the main line. */
  #recall(siding: ThrottledQueue): void {
    if (siding.keepsSlot) this.kept--;
    siding.waiting = siding.keepsSlot = false;
    if (siding.aside.first !== undefined) this.#put(siding.aside.first, this.#main);
  }

  #sidingFor(cost: Cost): ThrottledQueue {
    const key = keyOf(cost);
    const existing = this.#sidings.get(key);
    if (existing !== undefined) return existing;
    const siding: ThrottledQueue = {
      key,
      aside: new Heap(outranks),
      gate: new AdmissionGate(() => this.#wake(siding), this.#pause),
      members: 0,
      waiting: false,
      missedTurn: false,
      keepsSlot: false,
    };
    // The main line's turnstile does the waiting for a pause.
    siding.gate.ignoresPause = true;
    this.#sidings.set(key, siding);
    return siding;
  }

  #put(entry: QueuedTask, heap: Heap<QueuedTask>): void {
    if (entry.priority < this.leastPriority) this.leastPriority = entry.priority;
    entry.heap?.remove(entry);
    (entry.heap = heap).push(entry);
  }
}
