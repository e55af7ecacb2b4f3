import type { Failure } from '../../core/failure.js';
import { List, nodesOf } from '../../core/collections/list.js';
import type { Receiver } from '../engine/port.js';
import { type Exit, Lineage } from '../tracking/lineage.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';

/** The stage whose input an outlet reads. */
export interface OutletHost {
  pulled(): void;
  reportDrop(item: unknown): void;
  left(exit: Exit): Closing;
  undelivered(failure: Failure): void;
}

/** The lineage of an item that has left through an outlet, and whose calls may yet have to be aborted. */
class Loan extends Lineage {
  previous: Loan | undefined;
  next: Loan | undefined;
  readonly #loans: List<Loan>;

  constructor(parent: Lineage, loans: List<Loan>) {
    super(parent);
    (this.#loans = loans).push(this);
  }

  protected override ended(): void {
    this.#loans.remove(this);
  }
}

/** Lets the user's own loop read a port: that of `for await`, or of the generator in `through`. */
export class Outlet extends Reader implements Receiver {
  readonly #host: OutletHost;
  readonly #loans = new List<Loan>();

  constructor(events: ReaderEvents, host: OutletHost) {
    super(events);
    this.#host = host;
  }

  /** The lineage of the newest item that the loop still has. */
  get newest(): Lineage | undefined {
    return this.#loans.last;
  }

  /** Answers a pull. */
  receive(item: unknown, lineage: Lineage | undefined): void {
    this.give(item, lineage?.signalled ? new Loan(lineage, this.#loans) : lineage);
  }

  override end(failure: Failure | undefined): void {
    super.end(failure);
  }

  /** Aborts the calls that were made for the items that the loop has, since it may be waiting for one. */
  abort(reason: unknown, alone = false): void {
    for (const loan of nodesOf(this.#loans)) loan.abort(reason, alone);
  }

  override discard(item: unknown): void {
    this.#host.reportDrop(item);
  }

  override undelivered(failure: Failure): void {
    this.#host.undelivered(failure);
  }

  protected pull(): void {
    this.#host.pulled();
  }

  protected shut(exit: Exit): Closing {
    this.pulling = false;
    return this.#host.left(exit);
  }
}
