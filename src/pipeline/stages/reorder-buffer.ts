// Holds the slots of a stage whose calls may finish in any order, and decides which output leaves next.
//
// In an ordered stage, a slot that has nothing to pass on still keeps its place until the slots before it have gone.
// Otherwise a stage whose first call is slow could take any number of further inputs.
import { List, nodesOf } from '../../core/collections/list.js';
import { Ring } from '../../core/collections/ring.js';
import type { Lineage } from '../tracking/lineage.js';
import { newSlot, type Slot } from './slot.js';

export class ReorderBuffer {
  /** How many slots have ever been added. */
  added = 0;
  /** In order of arrival. */
  readonly #slots = new List<Slot>();
  /** Only an unordered stage has this. It lists the slots that have an output, in the order in which they got it. */
  #finished: Ring<Slot> | undefined;

  constructor(ordered: boolean) {
    this.#finished = ordered ? undefined : new Ring();
  }

  get size(): number {
    return this.#slots.size;
  }

  get oldest(): Slot | undefined {
    return this.#slots.first;
  }

  /** In an unordered stage, how many outputs are waiting. */
  get finishedCount(): number {
    return this.#finished?.size ?? 0;
  }

  add(item: unknown, lineage: Lineage | undefined): Slot {
    const slot = newSlot(this.added++, item, lineage);
    this.#slots.push(slot);
    return slot;
  }

  /** A slot has room for one output at a time. */
  setOutput(slot: Slot, item: unknown, lineage: Lineage | undefined): void {
    slot.hasOutput = true;
    slot.output = item;
    slot.outputLineage = lineage;
    this.#finished?.push(slot);
  }

  /** The slot whose output may leave now, if there is one. */
  nextToLeave(): Slot | undefined {
    const finished = this.#finished;
    if (finished !== undefined) return finished.size > 0 ? finished.at(0) : undefined;
    const { first } = this.#slots;
    return first?.hasOutput ? first : undefined;
  }

  /** Removes the output of the slot that `nextToLeave` gave. */
  clearOutput(slot: Slot): void {
    this.#finished?.shift();
    forgetOutput(slot);
  }

  /** Removes `slot` if its call is done and its output has left. In an ordered stage, that may have to wait. */
  retire(slot: Slot): void {
    const slots = this.#slots;
    if (this.#finished === undefined) {
      while (slots.first !== undefined && isSpent(slots.first)) slots.remove(slots.first);
    } else if (isSpent(slot)) {
      slots.remove(slot);
    }
  }

  /**
   * Empties the buffer of a halted stage, except for the slots that are still running. `abandon` gets each slot, with
   * the output that was waiting in it. Order no longer matters, so from now on each slot is retired on its own.
   */
  halt(abandon: (slot: Slot, waiting: WaitingOutput | undefined) => void): void {
    this.#finished = new Ring();
    for (const slot of nodesOf(this.#slots)) {
      const waiting = slot.hasOutput ? { item: slot.output, lineage: slot.outputLineage } : undefined;
      forgetOutput(slot);
      if (slot.state !== 'running') this.#slots.remove(slot);
      abandon(slot, waiting);
    }
  }
}

interface WaitingOutput {
  readonly item: unknown;
  readonly lineage: Lineage | undefined;
}

function forgetOutput(slot: Slot): void {
  slot.hasOutput = false;
  slot.output = undefined;
  slot.outputLineage = undefined;
}

function isSpent(slot: Slot): boolean {
  return !slot.hasOutput && slot.state === 'done';
}
