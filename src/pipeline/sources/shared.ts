// The iterator that users hold, around one reader. It has two kinds of caller: a loop, through `next`, and a guest,
// which is another reader and takes each item's lineage with it. Invariants:
// - Callers are served in order, and the reader is pulled only while one waits.
// - A loop's item is inside until that loop's next `next`, or any `return`.
// - `return` ends a pending `next` at once.
// - The end, and a failure, come only after the reader has closed, unless that close may be waiting for the caller.
import { type CallerContext, captureContext, NOBODY } from '../../core/platform/async-context.js';
import { RESOLVED, resolved, soon } from '../../core/schedule/time-slice.js';
import { type Failure, ignore } from '../../core/failure.js';
import { ENDED } from '../../core/iteration.js';
import type { Resource } from '../../core/wait/resource.js';
import { WaitQueue } from '../../core/wait/wait-queue.js';
import { internalWaiter, type Waiter } from '../../core/wait/waiter.js';
import { type Exit, exitFor } from '../tracking/lineage.js';
import { ItemsInFlight, type Loop } from '../tracking/items-in-flight.js';
import { OPEN, TRACKED } from './open.js';
import { type Closing, type Open, Reader, type ReaderEvents } from './reader.js';

type Step = IteratorResult<unknown, undefined>;

class Guest extends Reader {
  waiter: Waiter | undefined;
  readonly #host: Shared;
  readonly #inner: Reader;

  constructor(events: ReaderEvents, host: Shared, inner: Reader) {
    super(events);
    this.#host = host;
    this.#inner = inner;
    this.works = inner.works;
  }

  receive(): void {
    this.relay(this.#inner);
  }

  answer(failure: Failure | undefined): void {
    this.end(failure);
  }

  override withdraw(): void {
    this.pulling = false;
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
    this.pulling = false;
    this.waiter?.discard();
    return this.#host.leave(exit);
  }
}

class Shared implements ReaderEvents {
  readonly loans = new ItemsInFlight();
  readonly #owner: Resource;
  readonly #open: Open;
  /** The payload of each is its `Guest` or its `Loop`. */
  readonly #pulls: WaitQueue<unknown>;
  #reader: Reader | undefined;
  /** The async context in which the reader was opened. */
  #caller: CallerContext = NOBODY;
  /** Those of the latest guest. */
  #guestEvents: ReaderEvents | undefined;
  /** Whether a guest has taken a tracked item. The close waits for that, so the guest cannot wait for the close. */
  #lentTracked = false;
  /** A push source subscribes as it opens, and may call back in. That waits for a microtask. */
  #opening = false;
  #reading = false;
  #returned = false;
  #phase: 'open' | 'closing' | 'closed' = 'open';
  #closing: Promise<void> | undefined;
  /** Each is told once: the reader's own failure, or else that of its close or of a callback. */
  #failure: Failure | undefined;
  #blamed: Failure | undefined;

  constructor(owner: Resource, open: Open, pulls: WaitQueue<unknown>) {
    this.#owner = owner;
    this.#open = open;
    this.#pulls = pulls;
  }

  next(loop: Loop): Promise<Step> {
    // A call from inside a read goes behind the call that made that read.
    if (this.#opening || this.#reading) return this.#nextSoon(loop);
    const reader = this.#reader ?? this.#opened(true);
    if (loop.length > 0) this.loans.finish(loop);
    if (this.#pulls.size > 0 || !this.#poll(reader)) return this.#park('next', loop);
    const result = resolved(this.#owner, 'next', this.#lend(loop, reader));
    // The source itself may have given a guest cause to pull.
    if (this.#pulls.size > 0) this.#serve();
    return result;
  }

  return(): Promise<Step> {
    if (this.#opening) return RESOLVED.then(() => this.return());
    // Only the first time, or it would release an earlier `return` that still waits for the close.
    if (!this.#returned) {
      this.#returned = true;
      const exit = exitFor(`${this.#owner.label} has ended`);
      this.#opened(false);
      while (this.#pulls.first !== undefined) this.#answer(this.#pulls.first, undefined);
      this.#quit(exit);
      // After the close, so that the signals of a delivered item are spared.
      this.loans.leaveAll(exit);
    }
    return this.#park('return', this.loans.direct);
  }

  admit(events: ReaderEvents, wanted: boolean): Reader {
    this.#guestEvents = events;
    // A loop that hands the source over is done with its item.
    this.loans.finishAll();
    return new Guest(events, this, this.#opened(wanted));
  }

  pullFor(guest: Guest): void {
    const reader = this.#reader as Reader;
    if (this.#pulls.size === 0 && this.#poll(reader)) this.#handTo(guest, reader);
    else if (guest.pulling)
      guest.waiter = internalWaiter<unknown>(this.#owner, 'next', guest, ignore, ignore).join(this.#pulls);
    if (this.#pulls.size > 0) this.#serve();
  }

  withdrawIfUnwanted(): void {
    if (this.#pulls.size === 0 && this.#reader?.pulling) this.#reader.withdraw();
  }

  /** A guest closes the source. */
  leave(exit: Exit): Closing {
    this.#quit(exit);
    if (this.#phase === 'closed' && this.#blamed === undefined) return undefined;
    return Promise.resolve(this.#closing).then(() => this.#untold());
  }

  // This may be inside a channel's send, so it only hands over, and leaves reading for a stack of its own.
  arrived(): void {
    const reader = this.#reader as Reader;
    if (reader.holding && this.#pulls.first !== undefined) this.#handOver(this.#pulls.first, reader);
    if (this.#pulls.size > 0) this.#serveSoon();
  }

  dropped(item: unknown): boolean {
    return this.#guestEvents?.dropped(item) === true;
  }

  undelivered(error: unknown): void {
    this.#guestEvents?.undelivered(error);
  }

  halfOpen(close: (failed: boolean) => void): boolean {
    return this.#guestEvents?.halfOpen(close) === true;
  }

  failed(error: unknown): void {
    if (this.#guestEvents !== undefined) return this.#guestEvents.failed(error);
    this.#blamed ??= { error };
    this.#close(exitFor(`${this.#owner.label} failed`, { error }));
    this.#answerEnd();
  }

  // Apart from `next`, which would otherwise allocate a closure's scope for each item.
  #nextSoon(loop: Loop): Promise<Step> {
    return RESOLVED.then(() => this.next(loop));
  }

  #opened(wanted: boolean): Reader {
    if (this.#reader !== undefined) return this.#reader;
    this.#caller = captureContext();
    this.#opening = true;
    try {
      return (this.#reader = this.#open(this, wanted));
    } finally {
      this.#opening = false;
    }
  }

  /** Whether the reader has an item, after reading if need be. */
  #poll(reader: Reader): boolean {
    if (this.#reading || this.#phase !== 'open') return false;
    if (!reader.idle) return reader.holding;
    this.#reading = true;
    reader.read();
    this.#reading = false;
    return reader.holding;
  }

  #park(operation: string, loop: Loop): Promise<Step> {
    const result = this.#pulls.park<Step>(this.#owner, operation, loop);
    this.#serve();
    return result;
  }

  #serveSoon(): void {
    soon(this.#owner, 'next', () => this.#caller.runInAsyncScope(() => this.#serve(), undefined));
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
    const caller = waiter.payload as Guest | Loop;
    if (Array.isArray(caller)) return waiter.grant(this.#lend(caller, reader));
    waiter.discard();
    this.#handTo(caller, reader);
  }

  #handTo(guest: Guest, reader: Reader): void {
    if (reader.lineage?.tracked) this.#lentTracked = true;
    guest.receive();
  }

  #lend(loop: Loop, reader: Reader): Step {
    if (reader.lineage !== undefined) this.loans.lend(loop, reader.lineage);
    return { value: reader.take(), done: false };
  }

  /** A caller that leaves has not asked for the failure that lay ahead. */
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
    this.#blamed ??= failure;
    this.#phase = 'closed';
    this.#caller = NOBODY;
    this.#answerEnd();
  }

  #answerEnd(): void {
    for (let waiter; (waiter = this.#pulls.first);) {
      if (this.#phase !== 'closed' && this.#mayAwaitClose(waiter.payload as Guest | Loop)) return;
      this.#answer(waiter, this.#untold());
    }
  }

  /** The close waits for every tracked item. Of several loops, the last to ask waits for it. */
  #mayAwaitClose(caller: Guest | Loop): boolean {
    if (caller instanceof Guest) return !this.#lentTracked;
    // Those that came after it had asked for the next.
    this.loans.finish(caller);
    return this.loans.count === 0;
  }

  #answer(waiter: Waiter, failure: Failure | undefined): void {
    if (waiter.payload instanceof Guest) {
      waiter.discard();
      waiter.payload.answer(failure);
    } else if (failure === undefined) waiter.grant(ENDED);
    else waiter.fail(failure.error);
  }

  #untold(): Failure | undefined {
    const failure = this.#failure ?? this.#blamed;
    this.#failure = this.#blamed = undefined;
    return failure;
  }
}

/** An iterator that opens its reader when it is first asked for an item, or is opened by a pipeline. */
export function iteratorOver<T>(
  owner: Resource,
  open: Open,
  tracked = false,
  pulls = new WaitQueue<unknown>(),
): AsyncIterableIterator<T> {
  const shared = new Shared(owner, open, pulls);
  const { loans } = shared;
  const { direct } = loans;
  const iterator: AsyncIterableIterator<T> & { [OPEN]: Open; [TRACKED]: boolean } = {
    next: () => shared.next(direct) as Promise<IteratorResult<T>>,
    return: () => shared.return() as Promise<IteratorResult<T>>,
    [Symbol.asyncIterator]() {
      if (!tracked) return this;
      const loop = loans.newLoop();
      return {
        ...iterator,
        next: () => (loans.finish(direct), shared.next(loop) as Promise<IteratorResult<T>>),
      };
    },
    [OPEN]: (events, wanted) => shared.admit(events, wanted),
    [TRACKED]: tracked,
  };
  return iterator;
}
