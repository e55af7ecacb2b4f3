// The one way in which an item moves from a stage to the next. Invariants:
// - An item is put only while it is wanted, and from then on it counts as the consumer's.
// - Apart from `hand`, a port runs no stage. It only marks the other side as due for a step.
import type { Failure } from '../../core/failure.js';
import type { Agenda } from './ready-queue.js';
import type { Trail } from '../tracking/lineage.js';

/** A consumer that can start on an item as it comes, which saves a step. */
export interface Receiver {
  receive(item: unknown, trail: Trail | undefined): void;
}

export class Port {
  full = false;
  item: unknown = undefined;
  trail: Trail | undefined = undefined;
  /** How many items have been put. */
  count = 0;
  ended = false;
  /** A source's failure travels behind its items, in this field of each port in turn. */
  failure: Failure | undefined = undefined;
  /** Whether the consumer has left. */
  closed = false;
  /** The consumer's place in the run. A branch has none until its end is attached. */
  consumer: number;
  receiver: Receiver | undefined = undefined;
  readonly #producer: number;
  readonly #agenda: Agenda;
  #wanted = false;
  /** Whether the producer waits for room. If not, making room costs it no step. */
  #awaited = false;

  constructor(agenda: Agenda, producer: number) {
    this.#agenda = agenda;
    this.consumer = this.#producer = producer;
  }

  /** Whether there will never be another item to take. */
  get drained(): boolean {
    return this.ended && !this.full;
  }

  /** Whether an item may be put. If not, the producer gets a step when one may. */
  accepts(): boolean {
    if (!this.#wanted) this.#awaited = true;
    return this.#wanted;
  }

  put(item: unknown, trail: Trail | undefined): void {
    this.item = item;
    this.trail = trail;
    this.full = true;
    this.#wanted = false;
    this.count++;
    this.#agenda.add(this.consumer);
  }

  /** `put` for a producer that may work, and is ready for the user's code to run in here. */
  hand(item: unknown, trail: Trail | undefined): void {
    if (this.receiver === undefined) return this.put(item, trail);
    this.count++;
    this.receiver.receive(item, trail);
  }

  end(failure: Failure | undefined): void {
    this.ended = true;
    this.failure = failure;
    this.#agenda.add(this.consumer);
  }

  /** The consumer says whether it has room for an item. */
  want(room: boolean): void {
    this.#wanted = room && !this.full;
    if (!this.#wanted || !this.#awaited) return;
    this.#awaited = false;
    this.#agenda.add(this.#producer);
  }

  /** Read `trail` first. */
  take(): unknown {
    const { item } = this;
    this.item = this.trail = undefined;
    this.full = false;
    return item;
  }

  unload(receiver: Receiver): void {
    const { trail } = this;
    receiver.receive(this.take(), trail);
  }

  close(): void {
    this.closed = this.ended = true;
    this.#wanted = false;
    this.#agenda.add(this.#producer);
  }
}
