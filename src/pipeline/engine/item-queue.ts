import { Ring } from '../../core/collections/ring.js';
import type { Lineage } from '../tracking/lineage.js';

/** A first-in, first-out queue of items, each with its lineage. */
export class ItemQueue {
  readonly #items = new Ring<unknown>();
  readonly #lineages = new Ring<Lineage | undefined>();

  get size(): number {
    return this.#items.size;
  }

  /** The lineage of the oldest item. The queue must not be empty. */
  get lineage(): Lineage | undefined {
    return this.#lineages.at(0);
  }

  push(item: unknown, lineage: Lineage | undefined): void {
    this.#items.push(item);
    this.#lineages.push(lineage);
  }

  /** Removes the oldest item and its lineage, so read `lineage` first. */
  take(): unknown {
    this.#lineages.shift();
    return this.#items.shift();
  }
}
