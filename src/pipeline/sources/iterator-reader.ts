import { afterTurn, type StopTimer } from '../../core/schedule/timers.js';
import { type Failure, isCancellation, isStandardCancellation } from '../../core/failure.js';
import { isPromise, isThenable, toPromise } from '../../core/thenable.js';
import type { Exit } from '../tracking/lineage.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';

/** Reads a source whose items may be promises, and whose pull may hang. */
abstract class AwaitingReader extends Reader {
  override arrivesFromPromise = true;
  /** Whether the source has ended by itself, and needs no closing. A rejected item does not end it. */
  protected exhausted = false;
  /** Whether the close may itself make a pending pull fail, as it does a stream's. */
  protected interruptible = false;
  /** Set by the close. Only a call's result has a signal, which the halt has aborted. A run's source has none. */
  #isCallResult = false;
  #onPulled: (() => void) | undefined;

  /** Closes the source, interrupting a pending pull where the source allows that. */
  protected abstract release(reason: unknown): unknown;

  protected shut(exit: Exit, isCallResult: boolean): Closing {
    this.#isCallResult = isCallResult;
    // An iterable that a call returned is the user's function still running, so its failure has to be reported.
    if (isCallResult && this.runsUserCode) this.interruptible = false;
    return this.exhausted ? undefined : this.#shut(exit.reason, isCallResult);
  }

  protected await(item: PromiseLike<unknown>): void {
    toPromise(item).then(
      (value) => this.give(value, undefined),
      (error: unknown) => this.end({ error }),
    );
  }

  protected exhaust(failure: Failure | undefined): void {
    this.exhausted = true;
    this.end(failure);
  }

  protected override answeredLate(): void {
    if (!this.interruptible) this.reportLateFailure(this.failure);
    this.#onPulled?.();
  }

  /** Reports a failure that came to light only after the close, unless that failure only repeats the abort. */
  protected reportLateFailure(failure: Failure | undefined): void {
    const isGivingUp = this.#isCallResult ? isCancellation : isStandardCancellation;
    if (failure !== undefined && !isGivingUp(failure.error, this.exit?.reason)) this.undelivered(failure);
  }

  async #shut(reason: unknown, isCallResult: boolean): Promise<Failure | undefined> {
    // A generator cannot be closed from inside itself.
    if (this.isInsideRead) await Promise.resolve();
    if (this.exhausted) return undefined;
    const released = this.#release(reason);
    if (this.isReadPending) {
      let stopTimer: StopTimer | undefined;
      await new Promise<void>((resolve) => {
        this.#onPulled = resolve;
        if (!isCallResult) stopTimer = afterTurn(resolve);
      });
      stopTimer?.();
    }
    if (!this.isReadPending) return released;
    // The source is stuck in a read, and its close may be stuck behind that read. So we do not wait for the close.
    void released.then((failure) => this.reportLateFailure(failure));
    return undefined;
  }

  async #release(reason: unknown): Promise<Failure | undefined> {
    try {
      await this.release(reason);
      return undefined;
    } catch (error) {
      return { error };
    }
  }
}

/** Reads an array by index, which costs a fraction of what its iterator does. */
export class ArrayReader extends AwaitingReader {
  readonly #items: readonly unknown[];
  #next = 0;

  constructor(events: ReaderEvents, items: readonly unknown[]) {
    super(events);
    this.#items = items;
  }

  get hasMore(): boolean {
    return this.#next < this.#items.length;
  }

  /** The items that have not been read. */
  unread(): unknown[] {
    return this.#items.slice(this.#next);
  }

  protected pull(): void {
    try {
      if (!this.hasMore) return this.exhaust(undefined);
      const item = this.#items[this.#next++];
      if (isThenable(item)) this.await(item);
      else this.give(item, undefined);
    } catch (error) {
      this.exhaust({ error });
    }
  }

  protected release(): void {}
}

export class IteratorReader extends AwaitingReader {
  override runsUserCode = true;
  readonly #iterator: Iterator<unknown>;

  constructor(events: ReaderEvents, iterator: Iterator<unknown>) {
    super(events);
    this.#iterator = iterator;
  }

  protected pull(): void {
    try {
      const { done, value } = this.#iterator.next() as IteratorResult<unknown, unknown>;
      if (done) this.exhaust(undefined);
      else if (isThenable(value)) this.await(value);
      else this.give(value, undefined);
    } catch (error) {
      this.exhaust({ error });
    }
  }

  protected release(): unknown {
    return this.#iterator.return?.();
  }
}

/** An open asynchronous source. */
export interface Cursor {
  /** Whether `next` runs the user's code. */
  readonly runsUserCode: boolean;
  /** Whether it is an async generator, whose close waits behind a pending `next`. */
  readonly generates?: boolean;
  next(): unknown;
  /** A stream can fail while it is not being read. */
  failure?(): Failure | undefined;
  close(reason: unknown): unknown;
}

export class CursorReader extends AwaitingReader {
  readonly #cursor: Cursor;

  constructor(events: ReaderEvents, cursor: Cursor) {
    super(events);
    this.#cursor = cursor;
    this.runsUserCode = cursor.runsUserCode;
    this.interruptible = cursor.generates !== true;
  }

  protected pull(): void {
    try {
      toPromise(this.#cursor.next()).then(this.#onResult, this.#onError);
    } catch (error) {
      this.#onError(error);
    }
  }

  protected release(reason: unknown): unknown {
    this.reportLateFailure(this.#cursor.failure?.());
    return this.#cursor.close(reason);
  }

  readonly #onResult = (result: unknown): void => {
    let done: unknown;
    let value: unknown;
    try {
      ({ done, value } = result as IteratorResult<unknown, unknown>);
    } catch (error) {
      return this.#onError(error);
    }
    if (done) this.exhaust(undefined);
    // A promise that a hand-written iterator yields is awaited, as an async generator's would be.
    else if (isPromise(value)) this.await(value);
    else this.give(value, undefined);
  };

  readonly #onError = (error: unknown): void => this.exhaust({ error });
}
