import type { Trail } from '../engine/trail.js';
import { Slot } from './slot.js';

/** More free slots than this are let go, so that one burst does not pin memory. */
const MOST_FREE = 1024;

/**
 * A stage's slots, in a ring: those that are taken, in order of arrival, and then the free ones.
 * Slots that leave in order change no link, which makes a pipeline a tenth faster than a `List` does.
 */
export class Slots {
  /** How many are taken. */
  size = 0;
  /** The oldest that is taken, if any is. */
  first = new Slot();
  /** The next to be taken, if any is free. */
  #vacant = this.first;
  #free = 1;

  claim(item: unknown, trail: Trail | undefined, state: Slot['state']): Slot {
    if (this.#free === 0) this.#add(new Slot());
    const slot = this.#vacant;
    this.#vacant = slot.next;
    this.#free--;
    this.size++;
    slot.item = item;
    slot.trail = trail;
    slot.state = state;
    return slot;
  }

  release(slot: Slot): void {
    this.size--;
    if (slot !== this.first || this.#free === MOST_FREE) return this.#move(slot);
    this.first = slot.next;
    this.#free++;
  }

  /** A copy of those that are taken, oldest first. */
  taken(): Slot[] {
    const slots: Slot[] = [];
    for (let slot = this.first; slots.length < this.size; slot = slot.next) slots.push(slot);
    return slots;
  }

  #move(slot: Slot): void {
    if (slot === this.first) this.first = slot.next;
    slot.previous.next = slot.next;
    slot.next.previous = slot.previous;
    if (this.#free < MOST_FREE) this.#add(slot);
  }

  #add(slot: Slot): void {
    const { first } = this;
    slot.previous = first.previous;
    slot.next = first;
    first.previous = first.previous.next = slot;
    if (this.#free++ === 0) this.#vacant = slot;
  }
}
