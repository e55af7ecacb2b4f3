// The one way in which an item moves from a stage to the next. Invariants:
// - An item is put only while it is wanted, and from then on it counts as the consumer's.
// - A port runs no stage. It only marks the other side as due for a step.
import type { Failure } from '../../core/failure.js';
import type { Agenda } from './agenda.js';
import type { Trail } from './trail.js';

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

  /** Moves the item on to `next`, which must accept it. */
  forward(next: Port): void {
    const { trail } = this;
    next.put(this.take(), trail);
  }

  close(): void {
    this.closed = this.ended = true;
    this.#wanted = false;
    this.#agenda.add(this.#producer);
  }
}
