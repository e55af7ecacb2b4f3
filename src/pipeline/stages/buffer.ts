import { ItemQueue } from '../engine/item-queue.js';
import { type Place, Stage } from '../engine/stage.js';
import type { Exit } from '../tracking/lineage.js';

/** Passes items on unchanged, and holds up to `size` of them, so that the earlier stages can run ahead. */
export class BufferStage extends Stage {
  readonly #items = new ItemQueue();
  readonly #size: number;

  constructor(place: Place, size: number) {
    super(place);
    this.#size = size;
  }

  step(): void {
    const { input, output } = this;
    const items = this.#items;
    if (input.full) {
      const { lineage } = input;
      items.push(input.take(), lineage);
    }
    while (items.size > 0 && output.accepts()) {
      const { lineage } = items;
      output.put(items.take(), lineage);
    }
    input.want(items.size < this.#size);
    if (input.ended && items.size === 0) this.endOutput(input.failure);
  }

  override blocked(): boolean {
    return this.#items.size > 0;
  }

  protected override held(): number {
    return this.#items.size;
  }

  protected override abandon(exit: Exit): void {
    while (this.#items.size > 0) this.dropFrom(this.#items, exit);
  }
}
