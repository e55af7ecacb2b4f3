import type { Exit, Lineage } from './lineage.js';

/** The lineages of the items that one `for await` loop is working on. */
export type Loop = Lineage[];

/**
 * The items that loops have taken from one iterator. Each loop finishes only its own items, so several loops can share
 * a source.
 */
export class ItemsInFlight {
  count = 0;
  /** The loop that stands for any code that calls the iterator's own `next`. */
  readonly direct: Loop = [];
  readonly #loops = [this.direct];

  newLoop(): Loop {
    const loop: Loop = [];
    this.#loops.push(loop);
    return loop;
  }

  add(loop: Loop, lineage: Lineage): void {
    this.count++;
    loop.push(lineage);
  }

  finish(loop: Loop): void {
    while (loop.length > 0) this.#removeFrom(loop).markDone();
  }

  finishAll(): void {
    if (this.count > 0) for (const loop of this.#loops) this.finish(loop);
  }

  leaveAll(exit: Exit): void {
    for (const loop of this.#loops) while (loop.length > 0) this.#removeFrom(loop).markUnfinished(exit);
  }

  #removeFrom(loop: Loop): Lineage {
    this.count--;
    return loop.pop() as Lineage;
  }
}
