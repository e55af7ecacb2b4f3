import { Ring } from '../../core/collections/ring.js';
import type { Trail } from '../tracking/lineage.js';

/** Items with their trails, first in and first out. */
export class ItemQueue {
  readonly #items = new Ring<unknown>();
  readonly #trails = new Ring<Trail | undefined>();

  get size(): number {
    return this.#items.size;
  }

  /** Of the oldest item, which must exist. */
  get trail(): Trail | undefined {
    return this.#trails.at(0);
  }

  push(item: unknown, trail: Trail | undefined): void {
    this.#items.push(item);
    this.#trails.push(trail);
  }

  /** Read `trail` first. */
  take(): unknown {
    this.#trails.shift();
    return this.#items.shift();
  }
}
