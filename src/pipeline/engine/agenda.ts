/**
 * The stages that are due for a step, by their places in the run. The one furthest from the source goes first,
 * so an item is handed on before any stage works ahead.
 */
export class Agenda {
  size = 0;
  /** In rising order. Few are due at once, and a new one nearly always belongs at or near the top. */
  readonly #places: number[] = [];

  add(place: number): void {
    const places = this.#places;
    let at = this.size;
    while (at > 0 && (places[at - 1] as number) > place) at--;
    if (at > 0 && places[at - 1] === place) return;
    for (let index = this.size++; index > at; index--) places[index] = places[index - 1] as number;
    places[at] = place;
  }

  next(): number {
    return this.#places[--this.size] as number;
  }
}
