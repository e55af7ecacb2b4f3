import type { Failure } from '../../core/failure.js';
import { List, nodesOf } from '../../core/collections/list.js';
import type { PortReceiver } from '../engine/port.js';
import { type Exit, Lineage } from '../tracking/lineage.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';

/** The stage whose input an outlet reads. */
export interface OutletHost {
  pulled(): void;
  reportDrop(item: unknown): void;
  left(exit: Exit): Closing;
  undelivered(failure: Failure): void;
}

/**
 * The link for an item that a loop is working on. The outlet lists these links, so that a stop can abort their calls.
 */
class DeliveredItem extends Lineage {
  declare previous: DeliveredItem | undefined;
  declare next: DeliveredItem | undefined;
  declare private readonly delivered: List<DeliveredItem>;

  constructor(parent: Lineage, delivered: List<DeliveredItem>) {
    super(parent);
    this.previous = undefined;
    this.next = undefined;
    this.delivered = delivered;
    delivered.push(this);
  }

  protected override ended(): void {
    this.delivered.remove(this);
  }
}

/** Lets the user's own loop read a port: that of `for await`, or of the generator in `through`. */
export class Outlet extends Reader implements PortReceiver {
  readonly #host: OutletHost;
  readonly #delivered = new List<DeliveredItem>();

  constructor(events: ReaderEvents, host: OutletHost) {
    super(events);
    this.#host = host;
  }

  /** The lineage of the newest item that the loop still has. */
  get newest(): Lineage | undefined {
    return this.#delivered.last;
  }

  /** Answers the pending read with an item. */
  receive(item: unknown, lineage: Lineage | undefined): void {
    this.give(item, lineage?.signalled ? new DeliveredItem(lineage, this.#delivered) : lineage);
  }

  override end(failure: Failure | undefined): void {
    super.end(failure);
  }

  /**
   * Aborts the earlier calls for the items that the loop is working on. The loop may be reading a body that such a call
   * opened.
   */
  abort(reason: unknown, sparesShared = false): void {
    for (const item of nodesOf(this.#delivered)) item.abort(reason, sparesShared);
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
    this.isReadPending = false;
    return this.#host.left(exit);
  }
}
