// Invariants:
// - Each source that has not ended is either being pulled or in `turns`, so an item costs the same among any number.
// - A source is pulled only while an item is wanted, and at most one item ahead. A Channel is never read ahead.
// - Nothing is raced, so a silent source holds on to nothing.
import { carries, type Failure } from '../../core/failure.js';
import { Ring } from '../../core/collections/ring.js';
import type { Exit } from '../tracking/lineage.js';
import { ChannelReader } from './channel-reader.js';
import { acceptSources, isTracked, type ItemOf, openReader, type Source } from './open.js';
import { allClosed, type Closing, Reader, type ReaderEvents } from './reader.js';
import { iteratorOver } from './shared.js';

/** Up to this many pulls are withdrawn after each item. More are left waiting, and a channel gets its item back. */
const MOST_WITHDRAWN = 64;

class MergeReader extends Reader {
  /** Those that have not ended. */
  readonly #readers = new Set<Reader>();
  readonly #turns = new Ring<Reader>();
  readonly #pulled = new Set<Reader>();
  /** Of those that have ended. A tracked one's lasts until its items have settled. */
  readonly #closings: Closing[] = [];
  readonly #crowded: boolean;
  #latest: Reader | undefined;
  #firstFailure: Failure | undefined;

  constructor(events: ReaderEvents, sources: readonly unknown[], wanted: boolean) {
    super(events);
    this.#crowded = sources.length > MOST_WITHDRAWN;
    for (const source of sources) {
      const reader: Reader = openReader(
        source,
        this.innerEvents(() => this.#arrived(reader)),
        wanted,
      );
      this.works ||= reader.works;
      this.#readers.add(reader);
      this.#turns.push(reader);
    }
  }

  override withdraw(): void {
    this.pulling = false;
    if (this.#pulled.size === 0 || this.#pulled.size > MOST_WITHDRAWN) return;
    for (const reader of this.#pulled) {
      reader.withdraw();
      if (reader.pulling) continue;
      this.#pulled.delete(reader);
      this.#turns.push(reader);
    }
  }

  override discard(item: unknown): void {
    this.#latest?.discard(item);
  }

  /** After a failure it reads no more, and gives only the items that it has. */
  protected pull(): void {
    while (this.#turns.size > 0 && this.exit === undefined) {
      const reader = this.#turns.shift();
      if (reader.idle && (this.#firstFailure !== undefined || !this.#answersAtOnce(reader))) continue;
      if (reader.holding) return this.#pass(reader);
      if (reader.ended) this.#retire(reader);
    }
    this.#endIfOver();
  }

  protected shut(exit: Exit): Closing {
    this.pulling = false;
    if (this.#firstFailure !== undefined && !this.ended) this.undelivered(this.#firstFailure);
    const closings = [...this.#readers].map((reader) => this.closeInner(reader, exit));
    return allClosed([...closings, ...this.#closings]);
  }

  protected override passesOn(error: unknown): boolean {
    return carries(this.#firstFailure, error);
  }

  #answersAtOnce(reader: Reader): boolean {
    if (reader.read()) return true;
    this.#pulled.add(reader);
    return false;
  }

  #arrived(reader: Reader): void {
    this.#pulled.delete(reader);
    if (!this.pulling || this.reading) {
      if (this.#crowded && reader.holding && reader instanceof ChannelReader) reader.putBack();
      this.#turns.push(reader);
    } else if (reader.holding) {
      this.#pass(reader);
    } else {
      this.#retire(reader);
      this.#endIfOver();
    }
  }

  #pass(reader: Reader): void {
    this.withdraw();
    this.#turns.push((this.#latest = reader));
    this.relay(reader);
  }

  #retire(reader: Reader): void {
    this.#readers.delete(reader);
    if (this.#firstFailure === undefined) this.#firstFailure = reader.failure;
    else if (reader.failure !== undefined) reader.undelivered(reader.failure);
    const closing = reader.close();
    if (closing !== undefined) this.#closings.push(closing);
  }

  #endIfOver(): void {
    if (this.#firstFailure !== undefined || this.#readers.size === 0) this.end(this.#firstFailure);
  }
}

/**
 * Combines several sources into one, which gives their items as they arrive.
 *
 * Sources that are ready together take turns, and the result ends when all the sources have ended. If a
 * source fails, the others are closed, and the error is thrown after the items that were already read. Items
 * from {@link track} are still tracked after a merge. The result can be read only once.
 *
 * Cancel safety: stopping early closes every source. A channel stays open and loses no item. Any other source
 * may have been read one item ahead, and in a pipeline that item goes to `onDrop`. When you merge very many
 * channels, an unwanted item may be put back, so an unbuffered channel can be left holding one item.
 *
 * @example
 * ```ts
 * import { merge, pipeline } from 'millrace';
 *
 * const items = await pipeline(merge(['a', 'b'], ['c'])).toArray();
 * console.log(items.sort()); // → [ 'a', 'b', 'c' ]
 * ```
 */
export function merge<S extends readonly Source<unknown>[]>(
  ...sources: S
): AsyncIterableIterator<ItemOf<S[number]>> {
  acceptSources(sources);
  return iteratorOver(
    { label: 'merge' },
    (events, wanted) => new MergeReader(events, sources, wanted),
    sources.some(isTracked),
  );
}
