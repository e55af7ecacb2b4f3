// The async iterator that users get from a pipeline, `merge`, `lines` and the like. It wraps one reader, and has two
// kinds of caller. A *loop* is the user's code, which calls `next`. A *downstream reader* belongs to another pipeline
// or source of ours, and takes each item's lineage together with the item.
//
// Invariants:
// - Callers are served in order, and the reader is read only while a caller is waiting.
// - A loop's item is in flight until that loop calls `next` again, or until anybody calls `return`.
// - `return` ends a pending `next` at once.
// - The end, or a failure, is reported only after the reader has closed. The exception is a close that waits for
//   tracked items, which may not settle until the caller has seen the end.
import { type CallerContext, captureContext, NOBODY } from '../../core/platform/async-context.js';
import { RESOLVED, resolved, soon } from '../../core/schedule/time-slice.js';
import { carries, type Failure, ignore } from '../../core/failure.js';
import { ENDED } from '../../core/iteration.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { internalWaiter, type Waiter } from '../../core/wait/waiter.js';
import { type Exit, exitFor } from '../tracking/lineage.js';
import { ItemsInFlight, type Loop } from '../tracking/items-in-flight.js';
import { OPEN, TRACKED } from './open.js';
import { type Closing, type Open, Reader, type ReaderEvents } from './reader.js';

type ReadResult = IteratorResult<unknown, undefined>;

class DownstreamReader extends Reader {
  waiter: Waiter | undefined;
  readonly #host: SharedSource;
  readonly #inner: Reader;

  constructor(events: ReaderEvents, host: SharedSource, inner: Reader) {
    super(events);
    this.#host = host;
    this.#inner = inner;
    this.runsUserCode = inner.runsUserCode;
  }

  receive(): void {
    this.relay(this.#inner);
  }

  answer(failure: Failure | undefined): void {
    this.end(failure);
  }

  override withdraw(): void {
    this.isReadPending = false;
    this.waiter?.discard();
    this.#host.withdrawIfUnwanted();
  }

  override discard(item: unknown): void {
    this.#inner.discard(item);
  }

  protected pull(): void {
    this.#host.pullFor(this);
  }

  protected shut(exit: Exit): Closing {
    this.isReadPending = false;
    this.waiter?.discard();
    return this.#host.leave(exit);
  }
}

class SharedSource implements ReaderEvents {
  readonly inFlight = new ItemsInFlight();
  readonly #resource: Resource;
  readonly #open: Open;
  /** The callers that wait for an item. Each waiter's payload is its `DownstreamReader` or its `Loop`. */
  readonly #pulls: WaitQueue<unknown>;
  #reader: Reader | undefined;
  /** The async context in which the reader was opened. */
  #caller: CallerContext = NOBODY;
  /** The events of the latest downstream reader. */
  #downstreamEvents: ReaderEvents | undefined;
  /**
   * True once a downstream reader has taken a tracked item. Closing waits for every tracked item to settle, and the
   * reader may need to see the end before it can settle them. So we report the end before the close has finished.
   */
  #hasGivenTrackedItem = false;
  /**
   * A push source runs the user's code as it opens, and that code may call this iterator. Such a call waits for a
   * microtask.
   */
  #opening = false;
  #reading = false;
  #returned = false;
  #phase: 'open' | 'closing' | 'closed' = 'open';
  #closing: Promise<void> | undefined;
  /**
   * The reader's own failure, and the failure of its close or of a callback. One caller gets the first of these that is
   * set.
   */
  #failure: Failure | undefined;
  #cleanupFailure: Failure | undefined;

  constructor(resource: Resource, open: Open, pulls: WaitQueue<unknown>) {
    this.#resource = resource;
    this.#open = open;
    this.#pulls = pulls;
  }

  next(loop: Loop): Promise<ReadResult> {
    // If the source calls `next` from inside a read, that call has to go behind the call that started the read.
    if (this.#opening || this.#reading) return this.#nextSoon(loop);
    const reader = this.#reader ?? this.#opened(true);
    if (loop.length > 0) this.inFlight.finish(loop);
    if (this.#pulls.size > 0 || !this.#poll(reader)) return this.#park('next', loop);
    const result = resolved(this.#resource, 'next', this.#giveToLoop(loop, reader));
    // The source's code has just run, and may have made a downstream reader ask for an item.
    if (this.#pulls.size > 0) this.#serve();
    return result;
  }

  return(): Promise<ReadResult> {
    if (this.#opening) return RESOLVED.then(() => this.return());
    // A second `return` must not answer the waiting callers, because the first `return` is among them, waiting for the
    // close.
    if (!this.#returned) {
      this.#returned = true;
      const exit = exitFor(`${this.#resource.label} has ended`);
      this.#opened(false);
      while (this.#pulls.first !== undefined) this.#answer(this.#pulls.first, undefined);
      this.#quit(exit);
      // We do this after the close, so that the signals of an item that was delivered are not aborted.
      this.inFlight.leaveAll(exit);
    }
    return this.#park('return', this.inFlight.direct);
  }

  admit(events: ReaderEvents, wanted: boolean): Reader {
    this.#downstreamEvents = events;
    // If a loop passes the source on to a pipeline, that loop is done with its current item.
    this.inFlight.finishAll();
    return new DownstreamReader(events, this, this.#opened(wanted));
  }

  pullFor(downstream: DownstreamReader): void {
    const reader = this.#reader as Reader;
    if (this.#pulls.size === 0 && this.#poll(reader)) this.#handTo(downstream, reader);
    else if (downstream.isReadPending)
      downstream.waiter = internalWaiter<unknown>(this.#resource, 'next', downstream, ignore, ignore).join(
        this.#pulls,
      );
    if (this.#pulls.size > 0) this.#serve();
  }

  withdrawIfUnwanted(): void {
    if (this.#pulls.size === 0 && this.#reader?.isReadPending) this.#reader.withdraw();
  }

  /** A downstream reader closes the source. */
  leave(exit: Exit): Closing {
    this.#quit(exit);
    if (this.#phase === 'closed' && this.#cleanupFailure === undefined) return undefined;
    return Promise.resolve(this.#closing).then(() => this.#takeFailure());
  }

  // This may be called inside a channel's `send`, where the user's code must not run. So we only hand the item over
  // here, and read again from a microtask.
  arrived(): void {
    const reader = this.#reader as Reader;
    if (reader.holding && this.#pulls.first !== undefined) this.#handOver(this.#pulls.first, reader);
    if (this.#pulls.size > 0) this.#serveSoon();
  }

  dropped(item: unknown): boolean {
    return this.#downstreamEvents?.dropped(item) === true;
  }

  undelivered(error: unknown): void {
    this.#downstreamEvents?.undelivered(error);
  }

  halfOpen(close: (failed: boolean) => void): boolean {
    return this.#downstreamEvents?.halfOpen(close) === true;
  }

  failed(error: unknown): void {
    if (this.#downstreamEvents !== undefined) return this.#downstreamEvents.failed(error);
    this.#cleanupFailure ??= { error };
    this.#close(exitFor(`${this.#resource.label} failed`, { error }));
    this.#answerEnd();
  }

  // This is a method of its own, because a closure inside `next` would cost an allocation for every item.
  #nextSoon(loop: Loop): Promise<ReadResult> {
    return RESOLVED.then(() => this.next(loop));
  }

  #opened(wanted: boolean): Reader {
    if (this.#reader !== undefined) return this.#reader;
    this.#caller = captureContext();
    this.#opening = true;
    try {
      this.#reader = this.#open(this, wanted);
      return this.#reader;
    } finally {
      this.#opening = false;
    }
  }

  /** Reads if there is a need to, and returns whether the reader has an item. */
  #poll(reader: Reader): boolean {
    if (this.#reading || this.#phase !== 'open') return false;
    if (!reader.idle) return reader.holding;
    this.#reading = true;
    reader.read();
    this.#reading = false;
    return reader.holding;
  }

  #park(operation: string, loop: Loop): Promise<ReadResult> {
    const result = this.#pulls.park<ReadResult>(this.#resource, operation, loop);
    this.#serve();
    return result;
  }

  #serveSoon(): void {
    soon(this.#resource, 'next', () => this.#caller.runInAsyncScope(() => this.#serve(), undefined));
  }

  #serve(): void {
    const reader = this.#reader as Reader;
    const pulls = this.#pulls;
    while (pulls.size > 0 && this.#poll(reader) && pulls.first !== undefined)
      this.#handOver(pulls.first, reader);
    if (this.#reading || pulls.size === 0) return;
    if (reader.ended && this.#phase === 'open') {
      this.#failure = reader.failure;
      this.#close(undefined);
    }
    if (this.#phase !== 'open') this.#answerEnd();
  }

  #handOver(waiter: Waiter, reader: Reader): void {
    const caller = waiter.payload as DownstreamReader | Loop;
    if (Array.isArray(caller)) return waiter.grant(this.#giveToLoop(caller, reader));
    waiter.discard();
    this.#handTo(caller, reader);
  }

  #handTo(downstream: DownstreamReader, reader: Reader): void {
    if (reader.lineage?.tracked) this.#hasGivenTrackedItem = true;
    downstream.receive();
  }

  #giveToLoop(loop: Loop, reader: Reader): ReadResult {
    if (reader.lineage !== undefined) this.inFlight.add(loop, reader.lineage);
    return { value: reader.take(), done: false };
  }

  /**
   * Closes the source early. If the source has failed, the caller that leaves will never get that failure, so we report
   * it.
   */
  #quit(exit: Exit): void {
    const reader = this.#reader as Reader;
    const failure = this.#phase === 'open' ? reader.failure : this.#failure;
    this.#failure = undefined;
    if (failure !== undefined) reader.undelivered(failure);
    this.#close(exit);
  }

  #close(exit: Exit | undefined): void {
    if (this.#phase !== 'open') return;
    this.#phase = 'closing';
    const closing = this.#reader?.close(exit);
    if (closing === undefined) this.#closed(undefined);
    else this.#closing = closing.then((failure) => this.#closed(failure));
  }

  #closed(failure: Failure | undefined): void {
    this.#cleanupFailure ??= failure;
    this.#phase = 'closed';
    this.#caller = NOBODY;
    this.#answerEnd();
  }

  #answerEnd(): void {
    for (let waiter = this.#pulls.first; waiter !== undefined; waiter = this.#pulls.first) {
      if (this.#phase !== 'closed' && this.#mayAwaitClose(waiter.payload as DownstreamReader | Loop)) return;
      this.#answer(waiter, this.#takeFailure());
    }
  }

  /**
   * Whether `caller` can wait for the close without a deadlock. The close waits for every tracked item, so of several
   * loops only the last to ask may wait.
   */
  #mayAwaitClose(caller: DownstreamReader | Loop): boolean {
    if (caller instanceof DownstreamReader) return !this.#hasGivenTrackedItem;
    // The loop has asked for another item, so it is done with any that it was given since.
    this.inFlight.finish(caller);
    return this.inFlight.count === 0;
  }

  #answer(waiter: Waiter, failure: Failure | undefined): void {
    if (waiter.payload instanceof DownstreamReader) {
      waiter.discard();
      waiter.payload.answer(failure);
    } else if (failure === undefined) waiter.grant(ENDED);
    else waiter.fail(failure.error);
  }

  /** A caller can get only one failure. If the reader and its close have both failed, we report the close's. */
  #takeFailure(): Failure | undefined {
    const cleanupFailure = this.#cleanupFailure;
    const failure = this.#failure ?? cleanupFailure;
    this.#failure = this.#cleanupFailure = undefined;
    if (cleanupFailure !== undefined && !carries(failure, cleanupFailure.error))
      this.#reader?.undelivered(cleanupFailure);
    return failure;
  }
}

/** An iterator that opens its reader when it is first asked for an item, or is opened by a pipeline. */
export function iteratorOver<T>(
  resource: Resource,
  open: Open,
  tracked = false,
  pulls = new WaitQueue<unknown>(),
): AsyncIterableIterator<T> {
  const shared = new SharedSource(resource, open, pulls);
  const { inFlight } = shared;
  const { direct } = inFlight;
  const iterator: AsyncIterableIterator<T> & { [OPEN]: Open; [TRACKED]: boolean } = {
    next: () => shared.next(direct) as Promise<IteratorResult<T>>,
    return: () => shared.return() as Promise<IteratorResult<T>>,
    [Symbol.asyncIterator]() {
      if (!tracked) return this;
      const loop = inFlight.newLoop();
      return {
        ...iterator,
        next: () => {
          inFlight.finish(direct);
          return shared.next(loop) as Promise<IteratorResult<T>>;
        },
      };
    },
    [OPEN]: (events, wanted) => shared.admit(events, wanted),
    [TRACKED]: tracked,
  };
  return iterator;
}
