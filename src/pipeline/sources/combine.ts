// `zip` and `latest`. The combinators of the Repeater library decide when to read each source, and make the tuples.
// This file closes the sources, and accounts for the items that were read but never became part of a tuple.
import { latest as latestOf, zip as zipOf } from '@repeaterjs/repeater/combinators';
import { MAX_QUEUE_LENGTH } from '@repeaterjs/repeater/core';
import { type Failure, ignore } from '../../core/failure.js';
import { ENDED } from '../../core/iteration.js';
import { Ring } from '../../core/collections/ring.js';
import { type Exit, joined, type Lineage } from '../tracking/lineage.js';
import { acceptSources, isTracked, type ItemOf, openReader, type Source, untrackable } from './open.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';
import { iteratorOver } from './shared.js';

/** A tuple with one item from each of the sources `S`. */
type Tuple<S> = { -readonly [K in keyof S]: ItemOf<S[K]> };
type Kind = 'zip' | 'latest';

interface Input {
  readonly reader: Reader;
  /** True until the source has given its first item. */
  empty: boolean;
  /** Settles the `next` call with which Repeater is waiting for this source. */
  pull: { resolve(result: IteratorResult<unknown>): void; reject(failure: Failure): void } | undefined;
}

class TupleReader extends Reader {
  readonly #isZip: boolean;
  readonly #inputs: Input[];
  readonly #tuples: AsyncIterator<unknown>;
  /** Items that are in no delivered tuple yet, in the order in which they were read. */
  readonly #undelivered = new Ring<{ reader: Reader; item: unknown; lineage: Lineage | undefined }>();
  #hasDelivered = false;
  /** The items that were new in the last tuple of `latest`. If that tuple is discarded, only these items are lost. */
  #newest: { reader: Reader; item: unknown }[] = [];

  constructor(events: ReaderEvents, kind: Kind, sources: readonly unknown[], wanted: boolean) {
    super(events);
    this.#isZip = kind === 'zip';
    this.#inputs = sources.map((source) => {
      const reader = openReader(
        source,
        this.innerEvents(() => this.#answer(input)),
        wanted,
      );
      const input: Input = { reader, empty: true, pull: undefined };
      this.runsUserCode ||= reader.runsUserCode;
      return input;
    });
    const iterables = this.#inputs.map((input) => ({
      [Symbol.asyncIterator]: () => ({ next: () => this.#next(input) }),
    }));
    this.#tuples = this.#isZip ? zipOf(iterables) : latestOf(iterables);
  }

  override discard(tuple: unknown): void {
    if (this.#isZip) this.#inputs.forEach(({ reader }, index) => reader.discard((tuple as unknown[])[index]));
    else for (const { reader, item } of this.#newest.splice(0)) reader.discard(item);
  }

  protected pull(): void {
    this.#tuples.next().then(
      ({ done, value }) => (done ? this.end(undefined) : this.#deliver(value)),
      (failure: unknown) => this.end(failure as Failure),
    );
  }

  protected shut(exit: Exit): Closing {
    this.isReadPending = false;
    const closings = this.#inputs.map(({ reader }) => this.closeInner(reader, exit));
    for (const { reader, item, lineage } of this.#undelivered.drain()) reader.drop(item, lineage);
    for (const { pull } of this.#inputs) pull?.resolve(ENDED);
    this.#tuples.return?.().catch(ignore);
    return this.allClosed(closings);
  }

  #deliver(tuple: unknown): void {
    if (this.ended || this.exit !== undefined) return;
    const length = this.#isZip || !this.#hasDelivered ? this.#inputs.length : 1;
    this.#hasDelivered = true;
    const parts = Array.from({ length }, () => this.#undelivered.shift());
    if (!this.#isZip) this.#newest = parts;
    this.give(tuple, joined(parts.map(({ lineage }) => lineage)));
  }

  #next(input: Input): Promise<IteratorResult<unknown>> {
    return new Promise((resolve, reject) => {
      if (this.ended || this.exit !== undefined) return resolve(ENDED);
      input.pull = { resolve, reject };
      if (!input.reader.idle || input.reader.read()) this.#answer(input);
    });
  }

  #answer(input: Input): void {
    const { reader, pull } = input;
    if (this.exit !== undefined) return;
    input.pull = undefined;
    if (reader.holding) {
      const { lineage } = reader;
      const item = reader.take();
      input.empty = false;
      this.#undelivered.push({ reader, item, lineage });
      return pull?.resolve({ value: item, done: false });
    }
    // Repeater treats a null or undefined error as a clean end, so we reject with the `Failure` that wraps the error.
    if (reader.failure !== undefined) return pull?.reject(reader.failure);
    pull?.resolve(ENDED);
    // No further tuple can be complete. Repeater would still wait for the other sources, and its `latest` would put
    // `undefined` in this source's place, so we end the tuples ourselves.
    if (this.#isZip || input.empty) this.end(undefined);
  }
}

function combine<S>(kind: Kind, sources: readonly unknown[]): AsyncIterableIterator<Tuple<S>> {
  acceptSources(sources);
  if (sources.some(isTracked)) throw untrackable(kind);
  return iteratorOver({ label: kind }, (events, wanted) => new TupleReader(events, kind, sources, wanted));
}

/**
 * Combines sources into tuples: first the first item of each source, then the second item of each, and so on.
 *
 * It ends when any source ends. The result can be read only once.
 *
 * Cancel safety: stopping early closes every source. Items that were read for an incomplete tuple go to the
 * `onDrop` of the pipeline that reads the tuples, or else to the `onDrop` of their own source.
 *
 * @throws `TypeError` if a source comes from {@link track}.
 *
 * @example
 * ```ts
 * import { zip } from 'millrace';
 *
 * for await (const pair of zip(['a', 'b', 'c'], [1, 2])) console.log(pair);
 * // → [ 'a', 1 ]
 * // → [ 'b', 2 ]
 * ```
 */
export function zip<S extends readonly Source<unknown>[]>(...sources: S): AsyncIterableIterator<Tuple<S>> {
  return combine<S>('zip', sources);
}

/**
 * Gives a tuple of the most recent item of each source, whenever any source has a new item.
 *
 * The first tuple comes once every source has given an item. The tuples end when all the sources have ended,
 * or when a source ends without giving any item. The result can be read only once.
 *
 * Cancel safety: stopping early closes every source. Items that were read and are in no tuple yet go to
 * `onDrop`, as they do for {@link zip}.
 *
 * @throws `RangeError` if there are more than 1,024 sources.
 * @throws `TypeError` if a source comes from {@link track}.
 *
 * @example
 * ```ts
 * import { latest } from 'millrace';
 *
 * for await (const reading of latest(['kitchen'], [20, 21])) console.log(reading);
 * // → [ 'kitchen', 20 ]
 * // → [ 'kitchen', 21 ]
 * ```
 */
export function latest<S extends readonly Source<unknown>[]>(...sources: S): AsyncIterableIterator<Tuple<S>> {
  // Each source can have one item waiting in Repeater's queue, and Repeater throws if that queue overflows.
  if (sources.length > MAX_QUEUE_LENGTH) {
    throw new RangeError(`sources must number at most ${MAX_QUEUE_LENGTH}, got ${sources.length}`);
  }
  return combine<S>('latest', sources);
}
