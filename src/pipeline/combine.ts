// zip and latest, on Repeater's combinators. Each source, and the result, is wrapped in a Merge of one,
// whose `return` does not wait behind a pending `next` and which never has two pulls pending on the Repeater.
import { latest as latestOf, zip as zipOf } from '@repeaterjs/repeater/combinators';
import { MAX_QUEUE_LENGTH } from '@repeaterjs/repeater/core';
import { type Failure, ignore } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { Ring } from '../core/ring.js';
import { type Drop, LEFTOVERS, type Source } from './cursor.js';
import { checkSources, type ItemOf, Merge } from './merge.js';

type Tuple<S> = { -readonly [K in keyof S]: ItemOf<S[K]> };

class Combination implements AsyncIterableIterator<unknown> {
  readonly #zips: boolean;
  readonly #inputs: Merge<unknown>[];
  readonly #tuples: AsyncIterator<unknown>;
  /** Items that are in no delivered tuple yet, in the order in which they were read. */
  readonly #undelivered = new Ring<unknown>();
  #delivered = false;
  /** Set once a source has ended in a way that leaves no further tuple to make. */
  #starved = false;
  #closed: Promise<void> | undefined;
  #drop: Drop = ignore;

  constructor(kind: 'zip' | 'latest', sources: readonly unknown[]) {
    this.#zips = kind === 'zip';
    this.#inputs = sources.map((source) => new Merge(kind, [source]));
    for (const input of this.#inputs) input[LEFTOVERS]((item) => this.#drop(item));
    const contenders = this.#inputs.map((input) => this.#contender(input));
    this.#tuples = this.#zips ? zipOf(contenders) : latestOf(contenders);
  }

  async next(): Promise<IteratorResult<unknown>> {
    const result = await this.#tuples.next().catch(async (failure: unknown) => {
      await this.return().catch(ignore);
      throw (failure as Failure).error;
    });
    if (result.done || this.#starved || this.#closed !== undefined) return this.return();
    const fresh = this.#zips || !this.#delivered ? this.#inputs.length : 1;
    for (let count = 0; count < fresh; count++) this.#undelivered.shift();
    this.#delivered = true;
    return result;
  }

  async return(): Promise<IteratorResult<unknown>> {
    try {
      await Promise.all([this.#closeInputs(), this.#tuples.return?.().catch(ignore)]);
    } finally {
      for (const item of this.#undelivered.drain()) this.#drop(item);
    }
    return ENDED;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  [LEFTOVERS](drop: Drop): void {
    this.#drop = drop;
  }

  #contender(input: Merge<unknown>): AsyncIterable<unknown> {
    let empty = true;
    const seen = (result: IteratorResult<unknown>): IteratorResult<unknown> => {
      if (!result.done) {
        empty = false;
        this.#undelivered.push(result.value);
      } else if (this.#zips || empty) {
        // Repeater would go on waiting for the other sources, and `latest` would fill the gap with undefined.
        this.#starved = true;
        this.#closeInputs().catch(ignore);
      }
      return result;
    };
    // In a box, because Repeater takes a null or undefined error for a clean end.
    const next = (): Promise<IteratorResult<unknown>> =>
      input.next().then(seen, (error: unknown) => Promise.reject({ error }));
    return { [Symbol.asyncIterator]: () => ({ next }) };
  }

  #closeInputs(): Promise<void> {
    return (this.#closed ??= Promise.allSettled(this.#inputs.map((input) => input.return())).then(
      (results) => {
        for (const result of results) if (result.status === 'rejected') throw result.reason;
      },
    ));
  }
}

/**
 * Gives a tuple of the first items of all the sources, then of the second items, and so on, until one source ends.
 *
 * Cancel safety: `break` closes every source. Items read for a tuple that is never completed go to the `onDrop`
 * of the pipeline that reads it.
 */
export function zip<S extends readonly Source<unknown>[]>(...sources: S): AsyncIterableIterator<Tuple<S>> {
  checkSources(sources);
  return new Merge('zip', [new Combination('zip', sources)], true);
}

/**
 * Once every source has given an item, gives a tuple of the latest ones, and another for each later item.
 * It ends when all the sources have, or when one ends without an item. It takes at most 1,024 sources.
 *
 * Cancel safety: as for `zip`.
 */
export function latest<S extends readonly Source<unknown>[]>(...sources: S): AsyncIterableIterator<Tuple<S>> {
  checkSources(sources);
  // Each source can have a push pending, and Repeater throws beyond this many.
  if (sources.length > MAX_QUEUE_LENGTH) {
    throw new RangeError(`sources must number at most ${MAX_QUEUE_LENGTH}, got ${sources.length}`);
  }
  return new Merge('latest', [new Combination('latest', sources)], true);
}
