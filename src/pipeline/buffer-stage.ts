import { Ring } from '../core/ring.js';
import { FedStage } from './fed-stage.js';
import type { Place } from './stage.js';

/** Hands items on as they are, and holds up to `size` of them. */
export class BufferStage extends FedStage {
  readonly #items = new Ring<unknown>();
  readonly #size: number;

  constructor(place: Place, size: number) {
    super(place);
    this.#size = size;
  }

  get held(): number {
    return this.#items.size;
  }

  protected ready(): boolean {
    return this.#items.size > 0;
  }

  protected shift(): unknown {
    return this.#items.shift();
  }

  protected advance(): boolean {
    if (this.#items.size >= this.#size || !this.hasInput()) return false;
    this.#items.push(this.pull());
    return true;
  }

  protected abandon(): void {
    for (const item of this.#items.drain()) this.drop(item);
  }
}

/** Ends its input as soon as it has the last item that it wants, without waiting to be asked for another. */
export class TakeStage extends BufferStage {
  readonly #count: number;

  constructor(place: Place, count: number) {
    super(place, 1);
    this.#count = count;
  }

  protected override advance(): boolean {
    const pulled = this.meter.received < this.#count && super.advance();
    if (this.meter.received === this.#count && !this.inputEnded) this.closeInput();
    return pulled;
  }
}
