/**
 * The stages that need a step, by their indexes in the run. The stage furthest from the source goes first, so an item
 * moves on towards the end before any stage works ahead. A stage is in the queue at most once.
 */
export class ReadyQueue {
  /**
   * The index of the next stage, or -1 if there is none. Usually only one stage is ready, so it has a field of its own.
   */
  first = -1;
  /** The indexes of the other ready stages, in rising order. */
  readonly #others: number[] = [];

  add(stageIndex: number): void {
    if (this.first < 0) this.first = stageIndex;
    else if (stageIndex !== this.first) this.#insert(stageIndex);
  }

  shift(): number {
    const { first } = this;
    this.first = this.#others.length > 0 ? (this.#others.pop() as number) : -1;
    return first;
  }

  #insert(stageIndex: number): void {
    const others = this.#others;
    const lower = Math.min(stageIndex, this.first);
    this.first = Math.max(stageIndex, this.first);
    let at = others.length;
    while (at > 0 && (others[at - 1] as number) > lower) at--;
    if (at > 0 && others[at - 1] === lower) return;
    for (let index = others.length; index > at; index--) others[index] = others[index - 1] as number;
    others[at] = lower;
  }
}
