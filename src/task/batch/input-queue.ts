// The inputs of a `Batcher` whose batch has not started, oldest first.
//
// Invariants:
// - An item is in the queue until its batch starts, and only while it has a caller.
// - `weight` and `callerCount` are the totals of the items in the queue.
import { List, nodesOf } from '../../core/collections/list.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { isCancelPending } from '../../core/wait/waiter.js';
import type { SharedRun } from './shared-run.js';

/** One input, and the callers that wait for its result. An item has several callers only if they share a `key`. */
export class Item {
  previous: Item | undefined;
  next: Item | undefined;
  /** The run of the item's batch, once that batch has started. */
  run: SharedRun<Item> | undefined;
  readonly callers = new WaitQueue<Item>();
  readonly input: unknown;
  /** What the `key` option returned, or the input itself if there is no such option. */
  readonly key: unknown;
  readonly weight: number;
  /** When the item stops waiting for its batch to fill, by the clock of the batcher's `BatchTimer`. */
  readonly dueAt: number;

  constructor(input: unknown, key: unknown, weight: number, dueAt: number) {
    this.input = input;
    this.key = key;
    this.weight = weight;
    this.dueAt = dueAt;
  }
}

export function hasCallers({ callers }: Item): boolean {
  return callers.size > 0;
}

/** Whether the item has a single caller, whose signal has aborted but who has not been cancelled yet. */
export function isLosingLastCaller({ callers }: Item): boolean {
  return callers.size === 1 && isCancelPending(callers.first);
}

export class InputQueue {
  readonly #items = new List<Item>();
  #weight = 0;
  #callerCount = 0;

  get first(): Item | undefined {
    return this.#items.first;
  }

  get size(): number {
    return this.#items.size;
  }

  get weight(): number {
    return this.#weight;
  }

  get callerCount(): number {
    return this.#callerCount;
  }

  /** Adds a new item. Its first caller must join it straight away. */
  push(item: Item): void {
    this.#items.push(item);
    this.#weight += item.weight;
  }

  /** Removes an item. Any callers that it still has no longer count as waiting. */
  remove(item: Item): void {
    this.#items.remove(item);
    this.#callerCount -= item.callers.size;
    // Adding and subtracting fractional weights leaves a rounding error. So an empty queue starts again from 0.
    this.#weight = this.#items.size === 0 ? 0 : this.#weight - item.weight;
  }

  /** Call this when a caller has joined an item that is in the queue. */
  callerJoined(): void {
    this.#callerCount++;
  }

  /** Call this when a caller has left an item that is in the queue. */
  callerLeft(): void {
    this.#callerCount--;
  }

  /** As many of the oldest items as fit in one batch. The first item always fits, however heavy it is. */
  peekBatch(maxSize: number, maxWeight: number): Item[] {
    const items: Item[] = [];
    let weight = 0;
    for (let item = this.first; item !== undefined && items.length < maxSize; item = item.next) {
      weight += item.weight;
      if (weight > maxWeight && items.length > 0) break;
      items.push(item);
    }
    return items;
  }

  toArray(): Item[] {
    return nodesOf(this.#items);
  }
}
