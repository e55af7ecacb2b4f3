import { WaitQueue } from '../core/wait-queue.js';
import type { Waiter } from '../core/waiter.js';

/** The waiters of one priority. A waiter leaves it by itself, in O(1), so this is where the total is kept. */
class Level<P> extends WaitQueue<P> {
  readonly priority: number;
  readonly #parent: { size: number };

  constructor(priority: number, parent: { size: number }) {
    super();
    this.priority = priority;
    this.#parent = parent;
  }

  override push(waiter: Waiter<P>): void {
    super.push(waiter);
    this.#parent.size++;
  }

  override remove(waiter: Waiter<P>): void {
    super.remove(waiter);
    this.#parent.size--;
  }
}

const SPARE_LEVELS = 16;

/** Wait queues by priority: the highest first, and in order of arrival within one. */
export class PriorityQueue<P> {
  size = 0;
  readonly #levels = new Map<number, Level<P>>();
  /** A binary heap, highest on top. An emptied level stays until it surfaces, or until there are too many. */
  #heap: Level<P>[] = [];

  get first(): Waiter<P> | undefined {
    while (this.size > 0 && this.#at(0).size === 0) this.#removeTop();
    return this.#heap[0]?.first;
  }

  /** The queue for a waiter to join now. */
  level(priority: number): WaitQueue<P> {
    let level = this.#levels.get(priority);
    if (level !== undefined) return level;
    if (this.#heap.length > 2 * this.size + SPARE_LEVELS) this.#sweep();
    level = new Level(priority, this);
    this.#levels.set(priority, level);
    let index = this.#heap.length;
    for (let parent; index > 0 && this.#at((parent = (index - 1) >> 1)).priority < priority; index = parent) {
      this.#heap[index] = this.#at(parent);
    }
    return (this.#heap[index] = level);
  }

  #at(index: number): Level<P> {
    return this.#heap[index] as Level<P>;
  }

  #removeTop(): void {
    const heap = this.#heap;
    this.#levels.delete(this.#at(0).priority);
    const last = heap.pop() as Level<P>;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && this.#at(child + 1).priority > this.#at(child).priority) child++;
      if (this.#at(child).priority < last.priority) break;
      heap[index] = this.#at(child);
      index = child;
    }
    heap[index] = last;
  }

  #sweep(): void {
    for (const level of this.#heap) if (level.size === 0) this.#levels.delete(level.priority);
    // A sorted array is a heap.
    this.#heap = [...this.#levels.values()].sort((a, b) => b.priority - a.priority);
  }
}
