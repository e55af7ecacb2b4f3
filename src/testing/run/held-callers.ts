// The callers whose resumption is put off because the time slice is spent. The callers of one object form a queue,
// called a *lane*, and resume in the order in which the object served them. Callers in different lanes may resume in
// any order.
import { Ring } from '../../core/collections/ring.js';
import type { Resource } from '../../core/wait/resource.js';
import type { Resumption } from './step.js';

export class HeldCallers {
  readonly #all = new Set<Resumption>();
  readonly #lanes = new Map<Resource, Ring<Resumption>>();

  get size(): number {
    return this.#all.size;
  }

  add(step: Resumption): void {
    const lane = this.#lanes.get(step.lane) ?? new Ring<Resumption>();
    this.#lanes.set(step.lane, lane);
    lane.push(step);
    this.#all.add(step);
  }

  /** The first caller of each lane, oldest first, up to `most` callers. */
  heads(most: number): Resumption[] {
    if (this.#lanes.size <= most)
      return Array.from(this.#lanes.values(), (lane) => lane.at(0)).sort((a, b) => a.serial - b.serial);
    // Sorting thousands of lanes at each step would be slow. `#all` is in order already, so we search that instead.
    const found: Resumption[] = [];
    for (const step of this.#all) {
      if (this.#lanes.get(step.lane)?.at(0) === step) found.push(step);
      if (found.length === most) break;
    }
    return found;
  }

  /** Removes a caller that `heads` returned. */
  remove(head: Resumption): void {
    const lane = this.#lanes.get(head.lane) as Ring<Resumption>;
    lane.shift();
    if (lane.size === 0) this.#lanes.delete(head.lane);
    this.#all.delete(head);
  }

  isOldest(step: Resumption): boolean {
    return this.#all.values().next().value === step;
  }

  /** Removes all the callers, and returns them oldest first. */
  drain(): Resumption[] {
    const all = [...this.#all];
    this.#all.clear();
    this.#lanes.clear();
    return all;
  }
}
