import { Ring } from '../../core/collections/ring.js';
import type { Lineage } from '../tracking/lineage.js';

/** Items with their lineages, first in and first out. */
export class ItemQueue {
  readonly #items = new Ring<unknown>();
  readonly #lineages = new Ring<Lineage | undefined>();

  get size(): number {
    return this.#items.size;
  }

  /** Of the oldest item, which must exist. */
  get lineage(): Lineage | undefined {
    return this.#lineages.at(0);
  }

  push(item: unknown, lineage: Lineage | undefined): void {
    this.#items.push(item);
    this.#lineages.push(lineage);
  }

  /** Read `lineage` first. */
  take(): unknown {
    this.#lineages.shift();
    return this.#items.shift();
  }
}
