import { afterTurn, type StopTimer } from '../core/clock.js';
import { type Failure, ignore } from '../core/failure.js';
import { isPromise, isThenable } from '../core/thenable.js';
import { type Cursor, openCursor } from './cursor.js';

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
  /** Whether an item has been read and not yet taken. */
  holding = false;
  pulling = false;
  ended = false;
  failure: Failure | undefined;
  readonly #source: unknown;
  readonly #events: ReaderEvents;
  #item: unknown;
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
      if (done) {
        this.#end();
      } else if (isThenable(value)) {
        Promise.resolve(value).then(this.#onItem, this.#onRejectedItem);
        return false;
      } else {
        this.#store(value);
      }
    } catch (error) {
      this.failure = { error };
      this.#end();
    } finally {
      this.#insideNext = false;
    }
    return true;
  }

  shift(): unknown {
    const item = this.#item;
    this.#item = undefined;
    this.holding = false;
    return item;
  }

  /**
   * Closes the source unless it has ended, and calls `closed` from a later stack.
   * A pull that the close does not end within a turn is left behind, unless `patient`.
   */
  close(reason: unknown, patient = false): void {
    this.#closing = true;
    if (this.holding) this.#events.dropped(this.shift());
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

  #store(item: unknown): void {
    this.pulling = false;
    if (this.#closing) return this.#events.dropped(item);
    this.#item = item;
    this.holding = true;
  }

  #end(): void {
    this.pulling = false;
    this.ended = true;
  }

  #announce(): void {
    if (this.#closing) this.#onPulled?.();
    else this.#events.arrived();
  }

  readonly #onItem = (item: unknown): void => {
    this.#store(item);
    this.#announce();
  };

  readonly #onResult = (result: unknown): void => {
    let done: unknown;
    let value: unknown;
    try {
      ({ done, value } = result as IteratorResult<unknown, unknown>);
    } catch (error) {
      return this.#onError(error);
    }
    if (done) {
      this.#end();
      this.#announce();
    } else if (isPromise(value)) {
      // A promise that a hand-written iterator yields is awaited, as an async generator's would be.
      value.then(this.#onItem, this.#onRejectedItem);
    } else {
      this.#onItem(value);
    }
  };

  readonly #onError = (error: unknown): void => {
    this.failure = { error };
    this.#end();
    this.#announce();
  };

  // The iterator itself has not ended, so it still has to be closed.
  readonly #onRejectedItem = (error: unknown): void => {
    if (this.#closing) return this.#onError(error);
    this.#end();
    this.failure = { error };
    void this.#closeCursor(error);
    this.#events.arrived();
  };
}

function rethrow(error: unknown): never {
  throw error;
}
