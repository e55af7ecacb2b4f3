// A port joins one stage, the producer, to the next, the consumer. It has room for one item.
//
// Invariants:
// - The producer puts an item only while the consumer wants one. From then on, the item belongs to the consumer.
// - Apart from `hand`, no method runs a stage. It only adds the stage on the other side to the ready queue.
import type { Failure } from '../../core/failure.js';
import type { Lineage } from '../tracking/lineage.js';
import type { ReadyQueue } from './ready-queue.js';

/**
 * A consumer that can take an item in the producer's own step, which is much faster than a step of its own. The port
 * goes on accepting items, so `receive` must call `want(false)` when the consumer has no more room.
 */
export interface PortReceiver {
  receive(item: unknown, lineage: Lineage | undefined): void;
}

export class Port {
  full = false;
  item: unknown = undefined;
  lineage: Lineage | undefined = undefined;
  /** How many items have entered the port. */
  count = 0;
  ended = false;
  /** A source's failure travels behind its items, through this field of each port in turn. */
  failure: Failure | undefined = undefined;
  /** Whether the consumer has left. */
  closed = false;
  /** The consumer's index in the run. A fork's port has no consumer at first, so this starts as the producer's index. */
  consumer: number;
  receiver: PortReceiver | undefined = undefined;
  readonly #producer: number;
  readonly #readyQueue: ReadyQueue;
  #isWanted = false;
  #isProducerWaiting = false;

  constructor(readyQueue: ReadyQueue, producer: number) {
    this.#readyQueue = readyQueue;
    this.consumer = producer;
    this.#producer = producer;
  }

  /** Whether there will never be another item to take. */
  get drained(): boolean {
    return this.ended && !this.full;
  }

  /** Whether the producer may put an item. If not, the producer gets a step as soon as it may. */
  accepts(): boolean {
    if (!this.#isWanted) this.#isProducerWaiting = true;
    return this.#isWanted;
  }

  put(item: unknown, lineage: Lineage | undefined): void {
    this.item = item;
    this.lineage = lineage;
    this.full = true;
    this.#isWanted = false;
    this.count++;
    this.#readyQueue.add(this.consumer);
  }

  /**
   * Like `put`, but a receiver gets the item at once. The user's code may then run inside this call, and may stop the
   * run. So the producer must have checked the time slice, and its own state must be consistent.
   */
  hand(item: unknown, lineage: Lineage | undefined): void {
    if (this.receiver === undefined) return this.put(item, lineage);
    this.count++;
    this.receiver.receive(item, lineage);
  }

  /** The producer has no more items. */
  end(failure: Failure | undefined): void {
    this.ended = true;
    this.failure = failure;
    this.#readyQueue.add(this.consumer);
  }

  /** The consumer says whether it has room for an item. */
  want(hasRoom: boolean): void {
    this.#isWanted = hasRoom && !this.full;
    if (!this.#isWanted || !this.#isProducerWaiting) return;
    this.#isProducerWaiting = false;
    this.#readyQueue.add(this.#producer);
  }

  /** Removes the item. This clears `lineage` too, so read that first. */
  take(): unknown {
    const { item } = this;
    this.item = undefined;
    this.lineage = undefined;
    this.full = false;
    return item;
  }

  /** Removes the item, and gives it to `receiver` with its lineage. */
  unload(receiver: PortReceiver): void {
    const { lineage } = this;
    receiver.receive(this.take(), lineage);
  }

  /** The consumer wants no more items. */
  close(): void {
    this.closed = true;
    this.ended = true;
    this.#isWanted = false;
    this.#readyQueue.add(this.#producer);
  }
}
