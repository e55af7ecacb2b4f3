import { wrongType } from '../core/arguments.js';
import { ignore } from '../core/failure.js';

/** Anything that `for await` takes, a string excepted: an array, a generator, a Channel, a Node or web stream. */
export type Source<T> = AsyncIterable<T> | Iterable<T | PromiseLike<T>>;

/** An open source. */
export interface Cursor {
  readonly synchronous: boolean;
  next(): unknown;
  /** Closes the source, interrupting a pending `next` where the source allows that. */
  close(reason: unknown): unknown;
}

interface WebStream {
  getReader(): { read(): Promise<unknown>; cancel(reason: unknown): Promise<void>; releaseLock(): void };
}

interface NodeStream {
  pipe(): unknown;
  destroy(): unknown;
  on(event: 'error', listener: () => void): unknown;
}

export type Drop = (item: unknown) => void;

/** Under this key, a source of any copy of millrace learns where to put the items that it holds when it is closed. */
export const LEFTOVERS: unique symbol = Symbol.for('millrace.leftovers');

type Candidate = { [LEFTOVERS]?(drop: Drop): void } & Partial<
  AsyncIterable<unknown> & Iterable<unknown> & WebStream & NodeStream
>;

export function checkSource(name: string, source: unknown): void {
  if (typeof source === 'string' || Object.prototype.toString.call(source) === '[object String]') {
    throw new TypeError(
      `${wrongType(name, 'an iterable of items', source).message}: a string would give its characters, so wrap it in an array`,
    );
  }
  const candidate = source as Candidate | null | undefined;
  const open = candidate?.[Symbol.asyncIterator] ?? candidate?.[Symbol.iterator] ?? candidate?.getReader;
  if (typeof open !== 'function') throw wrongType(name, 'an iterable or an async iterable', source);
}

/** `source` must have passed `checkSource`. */
export function openCursor(source: unknown, drop: Drop): Cursor {
  const candidate = source as Candidate;
  candidate[LEFTOVERS]?.(drop);
  if (typeof candidate.getReader === 'function') return openWebStream(candidate as WebStream);

  const isNodeStream = typeof candidate.pipe === 'function';
  // Its iterator listens only from the first `next` to the last, and an error with no listener would end the process.
  if (isNodeStream) candidate.on?.('error', ignore);

  const synchronous = candidate[Symbol.asyncIterator] === undefined;
  const iterator = synchronous
    ? (source as Iterable<unknown>)[Symbol.iterator]()
    : (source as AsyncIterable<unknown>)[Symbol.asyncIterator]();
  return {
    synchronous,
    next: () => iterator.next(),
    close() {
      // A Node stream's iterator would put `return` behind a pending `next`, and ignores it before the first.
      if (isNodeStream) candidate.destroy?.();
      return iterator.return?.();
    },
  };
}

// Through a reader, whose `cancel` ends a pending read. The stream's own iterator would wait for it.
function openWebStream(stream: WebStream): Cursor {
  const reader = stream.getReader();
  const release = (): void => reader.releaseLock();
  return {
    synchronous: false,
    next: () =>
      reader.read().then(
        (result) => {
          if ((result as IteratorResult<unknown>).done) release();
          return result;
        },
        (error: unknown) => {
          release();
          throw error;
        },
      ),
    close: (reason) => reader.cancel(reason).finally(release),
  };
}
