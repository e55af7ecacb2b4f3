import { type Place, Stage } from '../engine/stage.js';

/**
 * The stage of `skip` and `take`. It passes on the items from number `start` up to `end`, and holds only the item in
 * its input port. As soon as it has the last item that it needs, it halts the earlier stages.
 */
export class SliceStage extends Stage {
  readonly #start: number;
  readonly #end: number;

  constructor(place: Place, start: number, end: number) {
    super(place);
    this.#start = start;
    this.#end = end;
  }

  step(): void {
    const { input, output } = this;
    const satisfied = input.count === this.#end;
    if (satisfied) this.closeInput();
    if (this.over) return;
    if (input.full && input.count <= this.#start) {
      // An item that is left out on purpose counts as done. It does not go to `onDrop`.
      input.lineage?.markDone();
      input.take();
    }
    if (input.full && output.accepts()) {
      const { lineage } = input;
      output.put(input.take(), lineage);
    }
    input.want(!input.ended);
    if (input.drained) this.endOutput(satisfied ? undefined : input.failure);
  }

  override blocked(): boolean {
    return this.input.full;
  }
}
