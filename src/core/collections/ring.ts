const FIRST_LENGTH = 8;
/** One burst of items should not hold memory for ever. So an array longer than this is dropped once it is empty. */
const KEPT_LENGTH = 4096;

/** A first-in, first-out buffer that grows on demand. */
export class Ring<T> {
  size = 0;
  /** The length is always 0 or a power of two, so that a bit mask can wrap an index around. */
  #slots: (T | undefined)[] = [];
  #head = 0;

  push(item: T): void {
    if (this.size === this.#slots.length) this.#grow();
    const slots = this.#slots;
    slots[(this.#head + this.size++) & (slots.length - 1)] = item;
  }

  /** Returns the item at `index`, where 0 is the oldest. `index` must be less than `size`. */
  at(index: number): T {
    const slots = this.#slots;
    return slots[(this.#head + index) & (slots.length - 1)] as T;
  }

  /** Removes and returns the oldest item. The ring must not be empty. */
  shift(): T {
    const slots = this.#slots;
    const item = slots[this.#head] as T;
    slots[this.#head] = undefined;
    this.#head = (this.#head + 1) & (slots.length - 1);
    if (--this.size === 0 && slots.length > KEPT_LENGTH) {
      this.#slots = [];
      this.#head = 0;
    }
    return item;
  }

  /** Removes every item, oldest first. */
  drain(): T[] {
    const items: T[] = [];
    while (this.size > 0) items.push(this.shift());
    return items;
  }

  #grow(): void {
    const slots = this.#slots;
    const room = new Array<undefined>(slots.length || FIRST_LENGTH).fill(undefined);
    this.#slots = [...slots.slice(this.#head), ...slots.slice(0, this.#head), ...room];
    this.#head = 0;
  }
}
