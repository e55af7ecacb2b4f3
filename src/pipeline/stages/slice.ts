import { type Place, Stage } from '../engine/stage.js';

/**
 * `skip` and `take`: hands on the items from number `start` up to `end`, and holds only the one in its port.
 * It ends its input as soon as it has the last, without waiting to be asked for another.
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
      input.lineage?.finish();
      input.take();
    }
    if (input.full && output.accepts()) {
      const { lineage } = input;
      output.put(input.take(), lineage);
    }
    input.want(!input.ended);
    if (input.drained) this.finish(satisfied ? undefined : input.failure);
  }

  override blocked(): boolean {
    return this.input.full;
  }
}
