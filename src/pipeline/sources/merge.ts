// `merge`: reads several sources at once, and gives their items as they arrive.
//
// Invariants:
// - Each source that has not ended is either being pulled or waiting in `#ready`. So the cost of an item does not
//   depend on the number of sources.
// - A source is pulled only while an item is wanted, and at most one item ahead. A Channel is never read ahead.
// - `Promise.race` is never used, because each race would leave a reaction on the promise of a silent source.
import { carries, type Failure } from '../../core/failure.js';
import { Ring } from '../../core/collections/ring.js';
import type { Exit } from '../tracking/lineage.js';
import { ChannelReader } from './channel-reader.js';
import { acceptSources, isTracked, type ItemOf, openReader, type Source } from './open.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';
import { iteratorOver } from './shared.js';

/**
 * After each item, we withdraw the pulls of the other sources. With very many sources that would make every item
 * slow. So beyond this many, the pulls are left waiting, and an item that a channel gives too early is put back.
 */
const MAX_WITHDRAWN = 64;

class MergeReader extends Reader {
  /** The readers of the sources that have not ended. */
  readonly #readers = new Set<Reader>();
  readonly #ready = new Ring<Reader>();
  readonly #pulled = new Set<Reader>();
  /** The closes of the sources that have ended. A tracked source finishes closing only when its items have settled. */
  readonly #closings: Closing[] = [];
  readonly #hasManySources: boolean;
  #lastGiver: Reader | undefined;
  #firstFailure: Failure | undefined;

  constructor(events: ReaderEvents, sources: readonly unknown[], wanted: boolean) {
    super(events);
    this.#hasManySources = sources.length > MAX_WITHDRAWN;
    for (const source of sources) {
      const reader: Reader = openReader(
        source,
        this.innerEvents(() => this.#onAnswer(reader)),
        wanted,
      );
      this.runsUserCode ||= reader.runsUserCode;
      this.#readers.add(reader);
      this.#ready.push(reader);
    }
  }

  override withdraw(): void {
    this.isReadPending = false;
    if (this.#pulled.size === 0 || this.#pulled.size > MAX_WITHDRAWN) return;
    for (const reader of this.#pulled) {
      reader.withdraw();
      if (reader.isReadPending) continue;
      this.#pulled.delete(reader);
      this.#ready.push(reader);
    }
  }

  override discard(item: unknown): void {
    this.#lastGiver?.discard(item);
  }

  /** Once a source has failed, no source is read again, and only the items that were already read are given. */
  protected pull(): void {
    while (this.#ready.size > 0 && this.exit === undefined) {
      const reader = this.#ready.shift();
      if (reader.idle && (this.#firstFailure !== undefined || !this.#answersAtOnce(reader))) continue;
      if (reader.holding) return this.#giveFrom(reader);
      if (reader.ended) this.#removeEnded(reader);
    }
    this.#endIfOver();
  }

  protected shut(exit: Exit): Closing {
    this.isReadPending = false;
    if (this.#firstFailure !== undefined && !this.ended) this.undelivered(this.#firstFailure);
    const closings = [...this.#readers].map((reader) => this.closeInner(reader, exit));
    return this.allClosed([...closings, ...this.#closings]);
  }

  protected override passesOn(error: unknown): boolean {
    return carries(this.#firstFailure, error);
  }

  #answersAtOnce(reader: Reader): boolean {
    if (reader.read()) return true;
    this.#pulled.add(reader);
    return false;
  }

  #onAnswer(reader: Reader): void {
    this.#pulled.delete(reader);
    if (!this.isReadPending || this.isInsideRead) {
      if (this.#hasManySources && reader.holding && reader instanceof ChannelReader) reader.putBack();
      this.#ready.push(reader);
    } else if (reader.holding) {
      this.#giveFrom(reader);
    } else {
      this.#removeEnded(reader);
      this.#endIfOver();
    }
  }

  #giveFrom(reader: Reader): void {
    this.withdraw();
    this.#lastGiver = reader;
    this.#ready.push(reader);
    this.relay(reader);
  }

  #removeEnded(reader: Reader): void {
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
