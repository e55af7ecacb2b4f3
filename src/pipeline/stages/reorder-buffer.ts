// Holds the slots of a stage whose calls may finish in any order, and decides which output leaves next.
//
// In an ordered stage, a slot that has nothing to pass on still keeps its place until the slots before it have gone.
// Otherwise a stage whose first call is slow could take any number of further inputs.
import { List, nodesOf } from '../../core/collections/list.js';
import { Ring } from '../../core/collections/ring.js';
import type { Lineage } from '../tracking/lineage.js';
import { newSlot, type Slot } from './slot.js';

/** A pipeline keeps its latest run, so a burst of calls must not leave all of its slots behind. */
const MAX_SPARE_SLOTS = 64;

export class ReorderBuffer {
  /** How many slots have ever been added. */
  added = 0;
  /** In order of arrival. */
  readonly #slots = new List<Slot>();
  /** Only an unordered stage has this. It lists the slots that have an output, in the order in which they got it. */
  #finished: Ring<Slot> | undefined;
  /** The retired slots that `add` may use again. Only a buffer that reuses its slots has this. */
  #spare: Slot[] | undefined;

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

  /**
   * Creating a slot and its callbacks for every input is a tenth of the cost of a quick async stage. A stage may call
   * this to have retired slots used again, but only if nothing refers to a slot after `retire`.
   */
  reuseSlots(): void {
    this.#spare = [];
  }

  add(item: unknown, lineage: Lineage | undefined): Slot {
    // A spare slot's other fields were cleared when its call was finished and its output left.
    const slot = this.#spare?.pop() ?? newSlot();
    slot.index = this.added++;
    slot.item = item;
    slot.lineage = lineage;
    slot.state = 'queued';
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
      while (slots.first !== undefined && isSpent(slots.first)) this.#remove(slots.first);
    } else if (isSpent(slot)) {
      this.#remove(slot);
    }
  }

  /**
   * Empties the buffer of a halted stage, except for the slots that are still running. `abandon` gets each slot, with
   * the output that was waiting in it. Order no longer matters, so from now on each slot is retired on its own.
   */
  halt(abandon: (slot: Slot, waiting: WaitingOutput | undefined) => void): void {
    this.#finished = new Ring();
    this.#spare = undefined;
    for (const slot of nodesOf(this.#slots)) {
      const waiting = slot.hasOutput ? { item: slot.output, lineage: slot.outputLineage } : undefined;
      forgetOutput(slot);
      if (slot.state !== 'running') this.#slots.remove(slot);
      abandon(slot, waiting);
    }
  }

  #remove(slot: Slot): void {
    this.#slots.remove(slot);
    if (this.#spare !== undefined && this.#spare.length < MAX_SPARE_SLOTS) this.#spare.push(slot);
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
