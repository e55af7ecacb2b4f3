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
import type { Owner } from '../../core/hooks.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { isDoomed } from '../../core/wait/waiter.js';
import { type Demand, keyOf } from '../../limit/rate/cost.js';
import { Turnstile } from '../../limit/admission-gate.js';
import type { PauseGate } from '../../sync/pause-state.js';
import { type Entry, outranks } from './queued-task.js';

export interface BacklogOwner extends Owner {
  /** A task may be able to start. */
  advance(): void;
  /** The entry's rate can never be granted. Must remove it, and run none of the user's code. */
  refuse(entry: Entry, error: unknown): void;
}

export interface Siding {
  readonly key: string;
  readonly aside: Heap<Entry>;
  readonly turnstile: Turnstile;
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
  readonly turnstile: Turnstile;
  readonly demand: Demand | undefined;
  readonly #owner: BacklogOwner;
  readonly #pause: PauseGate | undefined;
  readonly #calls = new WaitQueue<Entry>();
  readonly #main = new Heap<Entry>(outranks);
  readonly #sidings = new Map<string, Siding>();
  readonly #byId = new Map<unknown, Set<Entry>>();
  #offering = false;
  #heldUp = false;

  constructor(owner: BacklogOwner, demand: Demand | undefined, pause: PauseGate | undefined) {
    this.#owner = owner;
    this.#pause = pause;
    this.demand = demand;
    this.turnstile = new Turnstile(() => soon(owner, 'run', () => owner.advance()), pause);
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
    if (!this.#heldUp) this.turnstile.release();
    return true;
  }

  enqueue(seat: () => unknown, { entry }: { entry: Entry }): void {
    const { id, demand } = entry.submission;
    entry.seat = seat;
    entry.call.join(this.#calls);
    this.#put(entry, this.#main);
    if (id !== undefined) this.#byId.set(id, (this.#byId.get(id) ?? new Set<Entry>()).add(entry));
    if (demand !== undefined) (entry.siding = this.#sidingFor(demand)).members++;
  }

  /** p-queue calls what this gives, so there is a function even when no task may start. */
  dequeue(): () => unknown {
    const { kept } = this;
    const entry = this.#main.first as Entry;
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

  withId(id: unknown): Entry[] {
    return [...(this.#byId.get(id) ?? [])];
  }

  /** A copy, in the order in which they would start. */
  entries(): Entry[] {
    return nodesOf(this.#calls)
      .map((call) => call.payload)
      .sort((a, b) => (outranks(a, b) ? -1 : 1));
  }

  remove(entry: Entry): void {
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
    siding.turnstile.release();
    this.#sidings.delete(siding.key);
  }

  #takeOut(entry: Entry): void {
    const { siding } = entry;
    const heap = entry.heap as Heap<Entry>;
    const wasFirst = heap.first === entry;
    heap.remove(entry);
    entry.heap = undefined;
    if (siding === undefined) return;
    if (heap === this.#main) {
      if (!siding.waiting) this.#recall(siding);
    } else if (siding.waiting && siding.aside.size === 0) {
      siding.turnstile.release();
      this.#recall(siding);
    } else if (siding.waiting && wasFirst) {
      this.#await(siding);
    }
  }

  /** The one that lets `entry` pass now, if any does. */
  #turnstileFor(entry: Entry): Turnstile | undefined {
    const { siding, submission, call } = entry;
    if (siding?.waiting) return this.#stepAside(entry, siding);
    const turnstile = siding?.turnstile.holding && !this.turnstile.paused ? siding.turnstile : this.turnstile;
    // The queue's own rate first, since that holds up every task alike.
    this.#heldUp = isDoomed(call) || (turnstile === this.turnstile && !turnstile.ask(this.demand));
    if (this.#heldUp) return undefined;
    return siding === undefined || turnstile.ask(submission.demand)
      ? turnstile
      : this.#stepAside(entry, siding);
  }

  #stepAside(entry: Entry, siding: Siding): undefined {
    this.#put(entry, siding.aside);
    if (!siding.waiting && (siding.keepsSlot = siding.missedTurn)) this.kept++;
    siding.waiting = true;
    this.#await(siding);
  }

  #await(siding: Siding): void {
    try {
      if (!siding.turnstile.ask(siding.aside.first?.submission.demand)) return;
    } catch {
      // The entry is refused when it comes up on the main line.
    }
    this.#wake(siding);
  }

  #wake(siding: Siding): void {
    soon(this.#owner, 'run', () => {
      if (siding.turnstile.waiting) return;
      if (siding.waiting) this.#recall(siding);
      this.#owner.advance();
      if (siding.waiting || !siding.turnstile.holding) return;
      siding.missedTurn = !this.turnstile.paused;
      siding.turnstile.release();
    });
  }

  /** Ends the siding's wait, and brings its first task back to the main line. */
  #recall(siding: Siding): void {
    if (siding.keepsSlot) this.kept--;
    siding.waiting = siding.keepsSlot = false;
    if (siding.aside.first !== undefined) this.#put(siding.aside.first, this.#main);
  }

  #sidingFor(demand: Demand): Siding {
    const key = keyOf(demand);
    const existing = this.#sidings.get(key);
    if (existing !== undefined) return existing;
    const siding: Siding = {
      key,
      aside: new Heap(outranks),
      turnstile: new Turnstile(() => this.#wake(siding), this.#pause),
      members: 0,
      waiting: false,
      missedTurn: false,
      keepsSlot: false,
    };
    // The main line's turnstile does the waiting for a pause.
    siding.turnstile.ignoresPause = true;
    this.#sidings.set(key, siding);
    return siding;
  }

  #put(entry: Entry, heap: Heap<Entry>): void {
    if (entry.priority < this.leastPriority) this.leastPriority = entry.priority;
    entry.heap?.remove(entry);
    (entry.heap = heap).push(entry);
  }
}
