// Invariants:
// - A source is pulled only while a `next` waits, and at most one item ahead. A Channel is never read ahead.
// - Nothing is raced, so a silent source holds on to nothing.
// - `return` ends a pending `next` at once. That makes a Merge of one source the guard around a Repeater.
import { type CallerContext, captureContext, NOBODY } from '../core/async-context.js';
import { conduitOf } from '../channel/channel.js';
import { soon } from '../core/breath.js';
import { abortError, type Failure } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import type { Owner } from '../core/seam.js';
import { tag } from '../core/tag.js';
import { WaitQueue } from '../core/wait-queue.js';
import { ChannelReader } from './channel-reader.js';
import { checkSource, type Drop, LEFTOVERS, type Source } from './cursor.js';
import { Reader, type ReaderEvents } from './reader.js';

export type ItemOf<S> =
  S extends AsyncIterable<infer T> ? T : S extends Iterable<infer T> ? Awaited<T> : never;

export class Merge<T> implements AsyncIterableIterator<T> {
  readonly #owner: Owner;
  readonly #patient: boolean;
  readonly #waiters = new WaitQueue();
  /** Those that have not ended. */
  #readers: (Reader | ChannelReader)[];
  #turn = 0;
  /** The async context of the first `next`. */
  #caller: CallerContext | undefined;
  #serving = false;
  #returned = false;
  /** Whether an item or an end has arrived since the sources were last looked at. */
  #news = false;
  #phase: 'open' | 'closing' | 'closed' = 'open';
  #unclosed = 0;
  #failure: Failure | undefined;
  #drop: Drop | undefined;

  /** Each source must have passed `checkSource`. `patient` is for a source of ours, whose close ends its pull. */
  constructor(label: string, sources: readonly unknown[], patient = false) {
    this.#patient = patient;
    this.#owner = { label };
    const events: ReaderEvents = {
      arrived: () => this.#arrived(),
      dropped: (item) => this.#drop?.(item),
      closed: (failure) => this.#closed(failure),
    };
    this.#readers = sources.map((source) => {
      const conduit = conduitOf(source);
      if (conduit === undefined) return new Reader(source, events);
      // One publish can reach two of these at once, and outside a pipeline only the channel can account for the spare.
      const dropped: Drop = (item) => (this.#drop === undefined ? conduit.drop(item) : this.#drop(item));
      return new ChannelReader(conduit, { ...events, dropped });
    });
  }

  static {
    tag(this, 'Source');
  }

  next(): Promise<IteratorResult<T, undefined>> {
    if (this.#caller === undefined) {
      this.#caller = captureContext();
      for (const reader of this.#readers) if (reader instanceof Reader) reader.open();
    }
    const result = this.#waiters.park<IteratorResult<T, undefined>>(this.#owner, 'next', undefined);
    this.#serve();
    return result;
  }

  return(): Promise<IteratorResult<T, undefined>> {
    // Only the first time, or it would release an earlier `return` that still waits for the sources.
    if (!this.#returned) this.#waiters.grantAll(ENDED);
    this.#returned = true;
    // A consumer that leaves has not asked for the failure that lay ahead.
    if (this.#phase !== 'closing') this.#failure = undefined;
    this.#close();
    return this.next();
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  [LEFTOVERS](drop: Drop): void {
    this.#drop = drop;
  }

  // This may be inside a channel's send, so it only hands over, and leaves reading for a stack of its own.
  #arrived(): void {
    this.#news = true;
    if (this.#serving) return;
    const reader = this.#readers.find(({ holding }) => holding);
    if (reader !== undefined) this.#waiters.first?.grant(this.#takeFrom(reader));
    if (this.#waiters.size === 0) this.#withdrawPulls();
    else soon(this.#owner, 'next', () => this.#caller?.runInAsyncScope(() => this.#serve(), undefined));
  }

  #serve(): void {
    if (this.#serving) return;
    this.#serving = true;
    while (this.#phase === 'open' && this.#waiters.size > 0) {
      this.#news = false;
      const reader = this.#findReady();
      if (reader !== undefined) this.#waiters.first?.grant(this.#takeFrom(reader));
      else if (this.#news) continue;
      else if (this.#failure !== undefined || this.#readers.length === 0) this.#close();
      else break;
    }
    this.#serving = false;
    if (this.#waiters.size === 0) this.#withdrawPulls();
    if (this.#phase === 'closed') this.#answerEnd();
  }

  /** Goes round the sources from where it left off. After a failure it pulls no more. */
  #findReady(): Reader | ChannelReader | undefined {
    const readers = this.#readers;
    for (let step = 0; step < readers.length && this.#phase === 'open'; step++) {
      const reader = readers[this.#turn++ % readers.length] as Reader | ChannelReader;
      if (!reader.holding && !reader.pulling && !reader.ended && this.#failure === undefined) reader.read();
      if (reader.holding) return reader;
      if (!reader.ended) continue;
      this.#failure ??= reader.failure;
      this.#readers = this.#readers.filter((other) => other !== reader);
    }
    return undefined;
  }

  #takeFrom(reader: Reader | ChannelReader): IteratorResult<unknown> {
    return { value: reader.shift(), done: false };
  }

  #withdrawPulls(): void {
    for (const reader of this.#readers) if (reader instanceof ChannelReader) reader.withdraw();
  }

  #close(): void {
    if (this.#phase !== 'open') return;
    this.#phase = 'closing';
    const readers = this.#readers.splice(0);
    this.#unclosed = readers.length + 1;
    const reason = abortError(`${this.#owner.label} has ended`, this.#failure);
    for (const reader of readers) reader.close(reason, this.#patient);
    this.#closed(undefined);
  }

  #closed(failure: Failure | undefined): void {
    this.#failure ??= failure;
    if (--this.#unclosed > 0) return;
    this.#phase = 'closed';
    this.#caller = NOBODY;
    this.#answerEnd();
  }

  #answerEnd(): void {
    if (this.#failure !== undefined && this.#waiters.first !== undefined) {
      this.#waiters.first.fail(this.#failure.error);
      this.#failure = undefined;
    }
    this.#waiters.grantAll(ENDED);
  }
}

export function checkSources(sources: readonly unknown[]): void {
  sources.forEach((source, index) => checkSource(`sources[${index}]`, source));
}

/**
 * Gives the items of all the sources as they come, in turn when several are ready, until all have ended.
 * When one fails, the others are closed and its error follows the items already read.
 *
 * Cancel safety: `break` closes every source, and a Channel loses nothing. Any other source may have been read
 * one item ahead. In a pipeline that item goes to `onDrop`.
 */
export function merge<S extends readonly Source<unknown>[]>(
  ...sources: S
): AsyncIterableIterator<ItemOf<S[number]>> {
  checkSources(sources);
  return new Merge('merge', sources);
}
