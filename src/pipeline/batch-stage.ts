import { startTimer, type StopTimer } from '../core/clock.js';
import { FedStage } from './fed-stage.js';
import type { Place } from './stage.js';

/** Groups items. A batch that is overdue goes on filling until the next stage takes it. */
export class BatchStage extends FedStage {
  readonly #size: number;
  readonly #maxWait: number;
  #items: unknown[] = [];
  #overdue = false;
  #stopTimer: StopTimer | undefined;

  constructor(place: Place, size: number, maxWait: number) {
    super(place);
    this.#size = size;
    this.#maxWait = maxWait;
  }

  get held(): number {
    return this.#items.length;
  }

  protected ready(): boolean {
    const count = this.#items.length;
    return count >= this.#size || (count > 0 && (this.#overdue || this.inputEnded));
  }

  protected shift(): unknown[] {
    const items = this.#items;
    this.#items = [];
    this.#overdue = false;
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    return items;
  }

  protected advance(): boolean {
    if (this.#items.length >= this.#size || this.inputEnded) return false;
    // The end of the input is a step too: it makes a short batch ready.
    if (!this.hasInput()) return this.inputEnded;
    if (this.#items.push(this.pull()) === 1 && this.#maxWait !== Infinity) {
      this.#stopTimer = startTimer(this.#maxWait, this.#expire);
    }
    return true;
  }

  protected abandon(): void {
    for (const item of this.shift()) this.drop(item);
  }

  readonly #expire = (): void => {
    this.meter.tick();
    this.#overdue = true;
    this.run.enter(() => this.wake());
  };
}
