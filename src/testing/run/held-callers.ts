import { Ring } from '../../core/collections/ring.js';
import type { Resource } from '../../core/wait/resource.js';
import type { Resumption } from './step.js';

/** The callers that a spent time slice holds back. Those of one object resume in the order in which it served them. */
export class Held {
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

  /** The oldest of those that may resume next, oldest first. */
  heads(most: number): Resumption[] {
    if (this.#lanes.size <= most)
      return Array.from(this.#lanes.values(), (lane) => lane.at(0)).sort((a, b) => a.serial - b.serial);
    // Saves sorting thousands of lanes at each step.
    const found: Resumption[] = [];
    for (const step of this.#all)
      if (this.#lanes.get(step.lane)?.at(0) === step && found.push(step) === most) break;
    return found;
  }

  /** `head` is one of `heads`. */
  remove(head: Resumption): void {
    const lane = this.#lanes.get(head.lane) as Ring<Resumption>;
    lane.shift();
    if (lane.size === 0) this.#lanes.delete(head.lane);
    this.#all.delete(head);
  }

  isOldest(step: Resumption): boolean {
    return this.#all.values().next().value === step;
  }

  drain(): Resumption[] {
    const all = [...this.#all];
    this.#all.clear();
    this.#lanes.clear();
    return all;
  }
}
