/**
 * The stages that are due for a step, by their places in the run. The one furthest from the source goes first,
 * so an item is handed on before any stage works ahead.
 */
export class ReadyQueue {
  /** The place that is next, or -1. Mostly it is the only one. */
  first = -1;
  /** The others, in rising order. */
  readonly #others: number[] = [];

  add(place: number): void {
    if (this.first < 0) this.first = place;
    else if (place !== this.first) this.#insert(place);
  }

  shift(): number {
    const { first } = this;
    this.first = this.#others.length > 0 ? (this.#others.pop() as number) : -1;
    return first;
  }

  #insert(place: number): void {
    const others = this.#others;
    const lower = Math.min(place, this.first);
    this.first = Math.max(place, this.first);
    let at = others.length;
    while (at > 0 && (others[at - 1] as number) > lower) at--;
    if (at > 0 && others[at - 1] === lower) return;
    for (let index = others.length; index > at; index--) others[index] = others[index - 1] as number;
    others[at] = lower;
  }
}
