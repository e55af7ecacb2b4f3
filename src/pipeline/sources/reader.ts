// An open source, read one item at a time, with a promise only where the source makes one. Invariants:
// - A reader is open from when it is made, so it misses no error or event however late the first read comes.
// - Its owner closes it once, whether or not it has ended.
// - An item that it has read is taken once, or dropped once. Its failure is passed on once, or is `undelivered`.
import { carries, type Failure } from '../../core/failure.js';
import type { Exit, Lineage } from '../tracking/lineage.js';

export interface ReaderEvents {
  /** A `read` that returned false has got its item, or the end. Unless `inOwnStack`, this must run no user code. */
  arrived(): void;
  /** An item will never be taken. It can come after the close, from a source that hung. False if nobody gets it. */
  dropped(item: unknown): boolean;
  /** A tracked source's callback has thrown. That cannot wait behind the items. */
  failed(error: unknown): void;
  /** A source has failed, and nobody will be told. Like `dropped`, it can come after the close. */
  undelivered(error: unknown): void;
  /** A source has ended, and can still be written to. False unless `close` will be called when the run is over. */
  halfOpen(close: (failed: boolean) => void): boolean;
}

/** `wanted` is false for a source that is opened only to be closed. */
export type Open = (events: ReaderEvents, wanted: boolean) => Reader;

/** What is still to wait for after a close, if anything. It never rejects. */
export type Closing = Promise<Failure | undefined> | undefined;

export abstract class Reader {
  /** Whether an item has been read and not yet taken. */
  holding = false;
  lineage: Lineage | undefined = undefined;
  pulling = false;
  ended = false;
  failure: Failure | undefined = undefined;
  /** Whether a read runs the user's code, as a generator's does. Otherwise it only waits. */
  works = false;
  /** Whether `arrived` comes from a promise's continuation, and not from inside a send or another run. */
  inOwnStack = false;
  protected readonly events: ReaderEvents;
  /** Set once it is closed. */
  protected exit: Exit | undefined = undefined;
  protected reading = false;
  #item: unknown = undefined;

  constructor(events: ReaderEvents) {
    this.events = events;
  }

  /** Calls `give` or `end`, at once or later. Never throws. */
  protected abstract pull(): void;
  protected abstract shut(exit: Exit, patient: boolean): Closing;

  /** Whether it has no item, no pull and no end, so that it may be read. */
  get idle(): boolean {
    return !this.holding && !this.pulling && !this.ended;
  }

  /** True if the item or the end came at once. */
  read(): boolean {
    this.pulling = this.reading = true;
    this.pull();
    this.reading = false;
    return !this.pulling;
  }

  /** Read `lineage` first. */
  take(): unknown {
    const item = this.#item;
    this.#item = this.lineage = undefined;
    this.holding = false;
    return item;
  }

  /** Calls off the pull where the source allows that, so that no item is taken for nothing. */
  withdraw(): void {}

  /**
   * With no `exit`, the reader must have ended. A pull that the close does not end within a turn is left behind,
   * unless `patient`.
   */
  close(exit?: Exit, patient = false): Closing {
    if (this.exit !== undefined) return undefined;
    this.exit = exit ?? { reason: this.failure?.error, error: this.failure?.error };
    const { holding, lineage } = this;
    if (holding) this.drop(this.take(), lineage);
    return this.shut(this.exit, patient);
  }

  /** For an item of this source that will never be used. One with a lineage is dropped only after the close. */
  drop(item: unknown, lineage?: Lineage): void {
    if (!this.events.dropped(item)) this.discard(item);
    lineage?.lose(this.exit as Exit);
  }

  /** Outside a pipeline, the source's own `onDrop` is the only one that can account for its latest item. */
  discard(_item: unknown): void {}

  /** Its owner has left without passing on the failure that lay ahead. */
  undelivered({ error }: Failure): void {
    this.events.undelivered(error);
  }

  protected give(item: unknown, lineage: Lineage | undefined): void {
    this.pulling = false;
    if (this.exit !== undefined) return this.#giveLate(item, lineage);
    this.#item = item;
    this.lineage = lineage;
    this.holding = true;
    if (!this.reading) this.events.arrived();
  }

  /** Gives the item that `inner` holds. */
  protected relay(inner: Reader): void {
    const { lineage } = inner;
    this.give(inner.take(), lineage);
  }

  protected end(failure: Failure | undefined): void {
    if (this.ended) return;
    const awaited = this.pulling && !this.reading && this.exit === undefined;
    this.pulling = false;
    this.ended = true;
    this.failure = failure;
    if (awaited) this.events.arrived();
    else if (this.exit !== undefined) this.answeredLate();
  }

  /** A pull has been answered after the close. */
  protected answeredLate(): void {}

  #giveLate(item: unknown, lineage: Lineage | undefined): void {
    this.drop(item, lineage);
    this.answeredLate();
  }

  /** The events of a reader inside this one. */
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

  protected closeInner(inner: Reader, exit: Exit, patient = false): Closing {
    if (inner.failure !== undefined) inner.undelivered(inner.failure);
    return inner.close(exit, patient);
  }

  /** Whether `error` is this reader's own failure. Many inner ones may fail with the same. */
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

/** Waits for them all, and gives the first failure. */
export function allClosed(closings: readonly Closing[]): Closing {
  const pending = closings.filter((closing) => closing !== undefined);
  if (pending.length < 2) return pending[0];
  return Promise.all(pending).then((failures) => failures.find((failure) => failure !== undefined));
}
