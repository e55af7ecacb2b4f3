import type { Failure } from '../core/failure.js';
import { Reader, type ReaderEvents } from './reader.js';
import { type Place, Stage } from './stage.js';

/** The first stage. It never reads ahead, so a source gives up only the items that a stage has asked for. */
export class SourceStage extends Stage implements ReaderEvents {
  readonly #reader: Reader;
  #closing = false;

  constructor(place: Place, source: unknown) {
    super(place);
    this.#reader = new Reader(source, this);
  }

  get held(): number {
    return this.#reader.holding ? 1 : 0;
  }

  override get busy(): boolean {
    return this.#closing;
  }

  override open(): void {
    this.#reader.open();
  }

  poll(): boolean {
    return this.#reader.holding || this.#read();
  }

  take(): unknown {
    this.meter.emitted++;
    return this.#reader.shift();
  }

  wake(): void {
    this.downstream?.wake();
  }

  arrived(): void {
    this.#count();
    this.wake();
  }

  dropped(item: unknown): void {
    this.drop(item);
  }

  closed(failure: Failure | undefined): void {
    this.#closing = false;
    this.run.cleanedUp(failure);
  }

  protected blocked(): boolean {
    return this.#reader.holding && this.meter.running === 0;
  }

  protected abandon(reason: unknown): void {
    if (this.meter.running > 0) this.meter.end();
    this.#closing = true;
    this.#reader.close(reason);
  }

  /** Whether an item came at once. */
  #read(): boolean {
    const reader = this.#reader;
    if (this.halted || reader.pulling || reader.ended) return false;
    // A stage that polls this one has just asked.
    if (this.run.last === this && !this.run.mayWork()) return false;
    this.meter.begin();
    if (!reader.read() || this.halted) return false;
    this.#count();
    return !reader.ended;
  }

  #count(): void {
    this.meter.end();
    if (this.#reader.ended) {
      this.inputEnded = true;
      this.ending = this.#reader.failure;
      if (this.ending !== undefined) this.meter.failed++;
    } else {
      this.meter.received++;
    }
  }
}
