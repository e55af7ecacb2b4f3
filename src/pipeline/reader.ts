import { afterTurn, type StopTimer } from '../core/clock.js';
import { type Failure, ignore } from '../core/failure.js';
import { adopt } from '../core/thenable.js';
import { type Cursor, openCursor } from './cursor.js';
import { NONE } from './stage.js';

export interface ReaderEvents {
  /** A `read` that returned false has got its item, or the end. After `close`, that item goes to `dropped`. */
  arrived(): void;
  /** An item was read and will never be taken. It can come after `closed`, from a source that hung. */
  dropped(item: unknown): void;
  /** `close` is done. */
  closed(failure: Failure | undefined): void;
}

/** Reads any source one item at a time, with a promise only where the source makes one. */
export class Reader {
  /** The item that has been read and not yet taken, or `NONE`. */
  item: unknown = NONE;
  pulling = false;
  ended = false;
  failure: Failure | undefined;
  readonly #source: unknown;
  readonly #events: ReaderEvents;
  #cursor: Cursor | undefined;
  #insideNext = false;
  #closing = false;
  #onPulled: (() => void) | undefined;

  /** `source` must have passed `checkSource`. It is opened by `open`, or else by the first `read`. */
  constructor(source: unknown, events: ReaderEvents) {
    this.#source = source;
    this.#events = events;
  }

  /** Opens the source ahead of a `read` that may be late, so that a stream's error or a reader's lines are not missed. */
  open(): void {
    try {
      this.#open();
    } catch (error) {
      this.#cursor = { synchronous: true, next: () => rethrow(error), close: ignore };
    }
  }

  /** True if the item or the end came at once. Only for a reader with no item, no pull and no end. */
  read(): boolean {
    this.pulling = this.#insideNext = true;
    try {
      const cursor = this.#open();
      const result = cursor.next();
      if (!cursor.synchronous) {
        Promise.resolve(result).then(this.#onResult, this.#onError);
        return false;
      }
      const { done, value } = result as IteratorResult<unknown>;
      const item = done ? NONE : adopt(value);
      if (item instanceof Promise) {
        item.then(this.#onItem, this.#onRejectedItem);
        return false;
      }
      this.#store(item);
    } catch (error) {
      this.failure = { error };
      this.#store(NONE);
    } finally {
      this.#insideNext = false;
    }
    return true;
  }

  shift(): unknown {
    const { item } = this;
    this.item = NONE;
    return item;
  }

  /**
   * Closes the source unless it has ended, and calls `closed` from a later stack.
   * A pull that the close does not end within a turn is left behind, unless `patient`.
   */
  close(reason: unknown, patient = false): void {
    this.#closing = true;
    if (this.item !== NONE) this.#events.dropped(this.shift());
    void this.#close(reason, patient).then((failure) => this.#events.closed(failure));
  }

  #open(): Cursor {
    return this.#cursor ?? this.#openAnew();
  }

  #openAnew(): Cursor {
    return (this.#cursor = openCursor(this.#source, (item) => this.#events.dropped(item)));
  }

  async #close(reason: unknown, patient: boolean): Promise<Failure | undefined> {
    // A generator cannot be closed from inside itself.
    if (this.#insideNext) await Promise.resolve();
    if (this.ended) return undefined;
    const closed = this.#closeCursor(reason);
    if (this.pulling) {
      let stopTimer: StopTimer | undefined;
      await new Promise<void>((resolve) => {
        this.#onPulled = resolve;
        if (!patient) stopTimer = afterTurn(resolve);
      });
      stopTimer?.();
    }
    return this.pulling ? undefined : closed;
  }

  async #closeCursor(reason: unknown): Promise<Failure | undefined> {
    try {
      await this.#open().close(reason);
      return undefined;
    } catch (error) {
      return { error };
    }
  }

  /** `NONE` stands for the end. */
  #store(item: unknown): void {
    this.pulling = false;
    if (item === NONE) this.ended = true;
    else if (this.#closing) this.#events.dropped(item);
    else this.item = item;
  }

  readonly #onItem = (item: unknown): void => {
    this.#store(item);
    if (this.#closing) this.#onPulled?.();
    else this.#events.arrived();
  };

  readonly #onResult = (result: unknown): void => {
    let item: unknown;
    try {
      const { done, value } = result as IteratorResult<unknown>;
      item = done ? NONE : value;
    } catch (error) {
      return this.#onError(error);
    }
    // A promise that a hand-written iterator yields is awaited, as an async generator's would be.
    if (item instanceof Promise) item.then(this.#onItem, this.#onRejectedItem);
    else this.#onItem(item);
  };

  readonly #onError = (error: unknown): void => {
    this.failure = { error };
    this.#onItem(NONE);
  };

  // The iterator itself has not ended, so it still has to be closed.
  readonly #onRejectedItem = (error: unknown): void => {
    if (this.#closing) return this.#onError(error);
    this.pulling = false;
    this.ended = true;
    this.failure = { error };
    void this.#closeCursor(error);
    this.#events.arrived();
  };
}

function rethrow(error: unknown): never {
  throw error;
}
