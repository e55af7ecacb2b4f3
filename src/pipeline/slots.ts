import type { Context } from '../core/context.js';
import type { PauseGate } from '../sync/pause-gate.js';

/** What hears how a slot's asynchronous call ended. */
export interface SlotOwner {
  returned(slot: Slot, result: unknown): void;
  threw(slot: Slot, error: unknown): void;
  wake(): void;
}

/** One item's place in a stage that calls a function. Slots are reused, so that a call costs no closure. */
export class Slot {
  next: Slot | undefined;
  /** Its item's number, from 1. A free slot has 0. */
  sequence = 0;
  item: unknown;
  /** Set while it is running: from the start of its call until it is `done`. */
  context: Context | undefined;
  done = false;
  /** Whether `output` waits to be handed on. */
  offers = false;
  output: unknown;
  key: unknown;
  follower: Slot | undefined;
  /** Whether the user's code is not at work on it. */
  resting = true;
  /** The pause token that counts that work, if any. */
  gate: PauseGate | undefined;
  readonly onResult: (result: unknown) => void;
  readonly onError: (error: unknown) => void;

  constructor(owner: SlotOwner) {
    this.onResult = (result) => {
      owner.returned(this, result);
      owner.wake();
    };
    this.onError = (error) => {
      owner.threw(this, error);
      owner.wake();
    };
  }
}

/** A stage's slots, and the line in which they wait to be handed on. A `List` makes a pipeline 7% slower. */
export class Slots {
  /** How many are not free. */
  taken = 0;
  /** The head of the line. */
  first: Slot | undefined;
  #last: Slot | undefined;
  #free: Slot | undefined;
  readonly #all: Slot[] = [];
  readonly #owner: SlotOwner;

  constructor(owner: SlotOwner) {
    this.#owner = owner;
  }

  claim(item: unknown, sequence: number): Slot {
    const slot = this.#free ?? this.#add();
    this.#free = slot.next;
    this.taken++;
    slot.next = undefined;
    slot.item = item;
    slot.sequence = sequence;
    return slot;
  }

  /** The slot must not be in the line. */
  release(slot: Slot): void {
    slot.sequence = 0;
    slot.done = slot.offers = false;
    slot.output = undefined;
    slot.next = this.#free;
    this.#free = slot;
    this.taken--;
  }

  line(slot: Slot): void {
    if (this.first === undefined) this.first = slot;
    else (this.#last as Slot).next = slot;
    this.#last = slot;
  }

  /** Takes the head out of the line, which must have one. */
  shift(): Slot {
    const slot = this.first as Slot;
    this.first = slot.next;
    slot.next = undefined;
    return slot;
  }

  /** Empties the line, and gives every slot that is taken, oldest first. */
  dissolve(): Slot[] {
    this.first = undefined;
    return this.#all.filter((slot) => slot.sequence > 0).sort((a, b) => a.sequence - b.sequence);
  }

  #add(): Slot {
    const slot = new Slot(this.#owner);
    this.#all.push(slot);
    return slot;
  }
}
