import type { Failure } from '../core/failure.js';
import { Reader, type ReaderEvents } from './reader.js';
import { NONE, type Place, Stage } from './stage.js';

/** The first stage. It never reads ahead, so a source gives up only the items that a stage has asked for. */
export class SourceStage extends Stage implements ReaderEvents {
  readonly #reader: Reader;
  #closing = false;

  constructor(place: Place, source: unknown) {
    super(place);
    this.#reader = new Reader(source, this);
  }

  get held(): number {
    return this.#reader.item === NONE ? 0 : 1;
  }

  override get busy(): boolean {
    return this.#closing;
  }

  override open(): void {
    this.#reader.open();
  }

  override refill(): void {
    if (this.ready()) this.meter.block();
    else this.meter.unblock();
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

  protected ready(): boolean {
    return this.#reader.item !== NONE;
  }

  protected shift(): unknown {
    return this.#reader.shift();
  }

  protected advance(): boolean {
    const reader = this.#reader;
    if (reader.pulling || reader.ended) return false;
    this.meter.begin();
    if (!reader.read() || this.halted) return false;
    this.#count();
    return true;
  }

  protected abandon(reason: unknown): void {
    if (this.meter.running > 0) this.meter.end();
    this.#closing = true;
    this.#reader.close(reason);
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
