// A reader is an open source that gives one item at a time. Unlike an async iterator, it needs no promise for an item
// that is ready, and it passes on each item's lineage.
//
// Invariants:
// - A reader is open from the moment that it is created, so it misses no error or event, however late the first read
//   is.
// - Whoever opened a reader closes it once, whether or not it has ended.
// - Each item that has been read is either taken or dropped, once.
// - A reader's failure is either passed on once, or reported as `undelivered`.
import { carries, type Failure } from '../../core/failure.js';
import type { Exit, Lineage } from '../tracking/lineage.js';

export interface ReaderEvents {
  /**
   * A `read` that returned false now has its item, or the end. This may run the user's code only if the
   * reader has `arrivesFromPromise`.
   */
  arrived(): void;
  /**
   * An item will never be taken. A source that was stuck can cause this even after the close. Returns false if there is
   * no pipeline to account for the item.
   */
  dropped(item: unknown): boolean;
  /**
   * A tracked source's callback has thrown. This failure must stop the run at once, so it does not travel behind the
   * items.
   */
  failed(error: unknown): void;
  /** A source has failed, and no caller will get the error. Like `dropped`, this can come after the close. */
  undelivered(error: unknown): void;
  /**
   * A source such as a socket has ended, but can still be written to. Returns whether `close` will be called when the
   * run is over.
   */
  halfOpen(close: (failed: boolean) => void): boolean;
}

/** `wanted` is false for a source that is opened only to be closed. */
export type Open = (events: ReaderEvents, wanted: boolean) => Reader;

/**
 * A promise of the end of a close and of its failure, or `undefined` if the close is complete. The promise never
 * rejects.
 */
export type Closing = Promise<Failure | undefined> | undefined;

export abstract class Reader {
  /** Whether an item has been read and not yet taken. */
  holding = false;
  lineage: Lineage | undefined = undefined;
  isReadPending = false;
  ended = false;
  failure: Failure | undefined = undefined;
  /** Whether a read runs the user's code, as it does for a generator. A pause waits for such a read. */
  runsUserCode = false;
  /**
   * Whether `arrived` is called from a promise's callback. Otherwise it may be called inside a `send`, or inside
   * another run.
   */
  arrivesFromPromise = false;
  protected readonly events: ReaderEvents;
  /** Set once the reader has been closed. */
  protected exit: Exit | undefined = undefined;
  protected isInsideRead = false;
  #item: unknown = undefined;

  constructor(events: ReaderEvents) {
    this.events = events;
  }

  /** Gets the next item, and calls `give` or `end`, at once or later. It must not throw. */
  protected abstract pull(): void;
  protected abstract shut(exit: Exit, isCallResult: boolean): Closing;

  /** Whether the reader may be read: it holds no item, is not waiting for one, and has not ended. */
  get idle(): boolean {
    return !this.holding && !this.isReadPending && !this.ended;
  }

  /** Asks for the next item. Returns true if the item or the end came at once. Otherwise `arrived` is called later. */
  read(): boolean {
    this.isReadPending = this.isInsideRead = true;
    this.pull();
    this.isInsideRead = false;
    return !this.isReadPending;
  }

  /** Removes the item. This clears `lineage` too, so read that first. */
  take(): unknown {
    const item = this.#item;
    this.#item = this.lineage = undefined;
    this.holding = false;
    return item;
  }

  /** Cancels a pending read if the source allows that, so that the source keeps an item that nobody wants. */
  withdraw(): void {}

  /**
   * Closes the source. Leave `exit` out only if the reader has ended. If a read is still pending after one turn of the
   * event loop, the close stops waiting for that read. But an iterable that a stage's call returned is the user's
   * function still running, and the run has to wait for it. Pass `isCallResult` for such an iterable.
   */
  close(exit?: Exit, isCallResult = false): Closing {
    if (this.exit !== undefined) return undefined;
    this.exit = exit ?? { reason: this.failure?.error, error: this.failure?.error };
    const { holding, lineage } = this;
    if (holding) this.drop(this.take(), lineage);
    return this.shut(this.exit, isCallResult);
  }

  /** Accounts for an item that will never be used. An item with a lineage may be dropped only after the close. */
  drop(item: unknown, lineage?: Lineage): void {
    if (!this.events.dropped(item)) this.discard(item);
    lineage?.abortUnfinished(this.exit as Exit);
  }

  /**
   * Outside a pipeline there is no run to take a dropped item. So a source that has its own `onDrop` gets the item back
   * here.
   */
  discard(_item: unknown): void {}

  /** Reports the reader's failure, when whoever was reading has left before reaching it. */
  undelivered({ error }: Failure): void {
    this.events.undelivered(error);
  }

  protected give(item: unknown, lineage: Lineage | undefined): void {
    this.isReadPending = false;
    if (this.exit !== undefined) return this.#giveLate(item, lineage);
    this.#item = item;
    this.lineage = lineage;
    this.holding = true;
    if (!this.isInsideRead) this.events.arrived();
  }

  /** Gives the item that `inner` holds. */
  protected relay(inner: Reader): void {
    const { lineage } = inner;
    this.give(inner.take(), lineage);
  }

  protected end(failure: Failure | undefined): void {
    if (this.ended) return;
    const awaited = this.isReadPending && !this.isInsideRead && this.exit === undefined;
    this.isReadPending = false;
    this.ended = true;
    this.failure = failure;
    if (awaited) this.events.arrived();
    else if (this.exit !== undefined) this.answeredLate();
  }

  /** Called when a read is answered after the close. */
  protected answeredLate(): void {}

  #giveLate(item: unknown, lineage: Lineage | undefined): void {
    this.drop(item, lineage);
    this.answeredLate();
  }

  /** Returns the events for a reader that this reader wraps. */
  protected innerEvents(arrived: () => void): ReaderEvents {
    const { events } = this;
    return {
      arrived,
      dropped: (item) => events.dropped(item),
      failed: (error) => events.failed(error),
      undelivered: (error) => this.passesOn(error) || events.undelivered(error),
      halfOpen: (close) => events.halfOpen(close),
    };
  }

  protected closeInner(inner: Reader, exit: Exit, isCallResult = false): Closing {
    if (inner.failure !== undefined) inner.undelivered(inner.failure);
    return inner.close(exit, isCallResult);
  }

  /** Waits for the closes of the inner readers. A close can give only one failure, so any others are reported. */
  protected allClosed(closings: readonly Closing[]): Closing {
    const pending = closings.filter((closing) => closing !== undefined);
    if (pending.length < 2) return pending[0];
    return Promise.all(pending).then((outcomes) => {
      const [first, ...others] = outcomes.filter((failure) => failure !== undefined);
      for (const failure of others) if (!carries(first, failure.error)) this.undelivered(failure);
      return first;
    });
  }

  /** Whether `error` is the failure that this reader passes on. Several inner readers may fail with the same error. */
  protected passesOn(error: unknown): boolean {
    return carries(this.failure, error);
  }
}

/** Stands for a source that could not be opened. */
export class FailedReader extends Reader {
  readonly #error: unknown;

  constructor(events: ReaderEvents, error: unknown) {
    super(events);
    this.#error = error;
  }

  protected pull(): void {
    this.end({ error: this.#error });
  }

  protected shut(): Closing {
    return undefined;
  }
}
