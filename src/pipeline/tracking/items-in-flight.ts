import type { Exit, Lineage } from './lineage.js';

/** The lineages of the items that one loop has. */
export type Loop = Lineage[];

/** The items that loops have from one iterator. Each loop finishes only its own, so several can share a source. */
export class ItemsInFlight {
  count = 0;
  /** Stands for whoever calls the iterator's own `next`. */
  readonly direct: Loop = [];
  readonly #loops = [this.direct];

  newLoop(): Loop {
    const loop: Loop = [];
    this.#loops.push(loop);
    return loop;
  }

  lend(loop: Loop, lineage: Lineage): void {
    this.count++;
    loop.push(lineage);
  }

  finish(loop: Loop): void {
    while (loop.length > 0) this.#takeBack(loop).finish();
  }

  finishAll(): void {
    if (this.count > 0) for (const loop of this.#loops) this.finish(loop);
  }

  leaveAll(exit: Exit): void {
    for (const loop of this.#loops) while (loop.length > 0) this.#takeBack(loop).leave(exit);
  }

  #takeBack(loop: Loop): Lineage {
    this.count--;
    return loop.pop() as Lineage;
  }
}
