/**
 * The stages that are due for a step, by their places in the run. The one furthest from the source goes first,
 * so an item is handed on before any stage works ahead.
 */
export class Agenda {
  /** The place that is next, or -1. Mostly it is the only one. */
  first = -1;
  /** The others, in rising order. */
  readonly #rest: number[] = [];

  add(place: number): void {
    if (this.first < 0) this.first = place;
    else if (place !== this.first) this.#insert(place);
  }

  shift(): number {
    const { first } = this;
    this.first = this.#rest.length > 0 ? (this.#rest.pop() as number) : -1;
    return first;
  }

  #insert(place: number): void {
    const rest = this.#rest;
    const lower = Math.min(place, this.first);
    this.first = Math.max(place, this.first);
    let at = rest.length;
    while (at > 0 && (rest[at - 1] as number) > lower) at--;
    if (at > 0 && rest[at - 1] === lower) return;
    for (let index = rest.length; index > at; index--) rest[index] = rest[index - 1] as number;
    rest[at] = lower;
  }
}
