import { channelStateOf } from '../../channel/channel.js';
import { wrongType } from '../../core/arguments.js';
import { ignore } from '../../core/failure.js';
import { tagOf } from '../../core/inspect.js';
import { isObject, isPromise, toPromise } from '../../core/thenable.js';
import { ChannelReader } from './channel-reader.js';
import { openNested } from './deferred-reader.js';
import { ArrayReader, CursorReader, IteratorReader } from './iterator-reader.js';
import { FailedReader, type Open, type Reader, type ReaderEvents } from './reader.js';
import {
  hearErrors,
  isNodeStream,
  isOpenReadline,
  nodeCursor,
  webCursor,
  type WebStream,
} from './streams.js';

/**
 * Anything that a pipeline can read: an array, a generator, a {@link Channel}, a Node or web stream, another
 * pipeline, or any other iterable or async iterable.
 *
 * Promises in an array or another sync iterable are awaited. A string is refused, since it would be read one
 * character at a time.
 *
 * When a run stops early, it closes its source:
 *
 * - A channel stays open, and keeps the items that were not read.
 * - A web stream is cancelled.
 * - A Node stream is destroyed. An HTTP server's request keeps its socket, so that you can still respond.
 *   Send `Connection: close` with that response, because the rest of the upload is never read.
 * - An iterator has its `return()` called, and the run waits for the result.
 *
 * The run does not wait for an iterator that is stuck in `next()`, such as an async generator that is waiting
 * for I/O. If that `next()` has not settled by the next turn of the event loop, the run settles without it.
 * An item that arrives later goes to the pipeline's `onDrop`, and a generator's later failure goes to the
 * pipeline's `onError`. If the generator's cleanup must finish before your program goes on, have a
 * {@link scope} own the generator.
 *
 * A socket that was created with `allowHalfOpen: true` stays open after its input ends, until the run is
 * over, so that the stages can still write their replies. To write after the run, use
 * `socket.iterator({ destroyOnReturn: false })` as the source, and close the socket yourself.
 */
export type Source<T> = AsyncIterable<T> | Iterable<T | PromiseLike<T>>;

/** The type of the items that a source gives. */
export type ItemOf<S> =
  S extends AsyncIterable<infer T> ? T : S extends Iterable<infer T> ? Awaited<T> : never;

/**
 * Under this key, each iterator of ours has a function that opens a reader, so that lineages and dropped items pass
 * from one pipeline to the next. The symbol is registered so that two copies of millrace agree on it. Raise its number
 * whenever the members of `Reader`, `ReaderEvents` or `Lineage` change.
 */
export const OPEN: unique symbol = Symbol.for('millrace.reader.5');
/** True on a source whose items come from `track`. */
export const TRACKED: unique symbol = Symbol.for('millrace.tracked');

/**
 * Makes a source that only `openReader` can read. Unlike `iteratorOver`, it reports its end without waiting for its
 * close.
 */
export function sourceOf<T>(open: Open): Source<T> {
  return { [Symbol.asyncIterator]: () => ({ [OPEN]: open }) } as unknown as Source<T>;
}

type Candidate = Partial<AsyncIterable<unknown> & Iterable<unknown> & WebStream>;

/** Checks a source, and listens for failures inside it. Those could otherwise end the process before the first read. */
export function acceptSource(name: string, source: unknown): void {
  if (!Array.isArray(source)) checkIterable(name, source);
  hearFailures(source);
}

/** Keeps a rejected item or the error of a stream from being unhandled until it is read. This accepts any value. */
export function hearFailures(source: unknown): void {
  if (Array.isArray(source)) {
    // An array of getters makes its items on demand, so we must not read them early.
    if (Object.getOwnPropertyDescriptor(source, 0)?.get === undefined) hearRejections(source);
  } else if (tagOf(source) === 'Set') {
    hearRejections([...(source as Set<unknown>)]);
  } else if (isObject(source) && isNodeStream(source)) {
    hearErrors(source);
  }
}

function checkIterable(name: string, source: unknown): void {
  if (Object.prototype.toString.call(source) === '[object String]') {
    throw new TypeError(
      `${wrongType(name, 'an iterable of items', source).message}: a string would give its characters, so wrap it in an array`,
    );
  }
  const candidate = source as Candidate | null | undefined;
  const open = candidate?.[Symbol.asyncIterator] ?? candidate?.[Symbol.iterator] ?? candidate?.getReader;
  if (typeof open !== 'function') throw wrongType(name, 'an iterable or an async iterable', source);
}

export function acceptSources(sources: readonly unknown[]): void {
  sources.forEach((source, index) => acceptSource(`sources[${index}]`, source));
}

function hearRejections(items: readonly unknown[]): void {
  for (let index = 0; index < items.length; index++) {
    const item = items[index];
    if (isPromise(item)) toPromise(item).catch(ignore);
  }
}

export function isTracked(source: unknown): boolean {
  return (source as { [TRACKED]?: boolean })[TRACKED] === true;
}

export function untrackable(kind: string): TypeError {
  return new TypeError(
    `${kind} cannot take a tracked source, since it cannot say which input made an output`,
  );
}

/** `source` must have passed `acceptSource`. Never throws. */
export function openReader(source: unknown, events: ReaderEvents, wanted = true): Reader {
  try {
    const candidate = source as Candidate;
    if (typeof candidate.getReader === 'function')
      return new CursorReader(events, webCursor(source as WebStream));
    if (candidate[Symbol.asyncIterator] !== undefined)
      return openAsync(source as AsyncIterable<unknown>, events, wanted);
    if (Array.isArray(source) && source[Symbol.iterator] === Array.prototype[Symbol.iterator]) {
      return new ArrayReader(events, source);
    }
    return new IteratorReader(events, (source as Iterable<unknown>)[Symbol.iterator]());
  } catch (error) {
    return new FailedReader(events, error);
  }
}

function openAsync(source: AsyncIterable<unknown>, events: ReaderEvents, wanted: boolean): Reader {
  const channel = channelStateOf(source);
  if (channel !== undefined) return new ChannelReader(events, channel);
  const waitsOnly = isOpenReadline(source);
  const iterator: AsyncIterator<unknown> & { [OPEN]?: Open } = source[Symbol.asyncIterator]();
  if (iterator[OPEN] !== undefined) return openNested(iterator[OPEN], events, wanted);
  if (isNodeStream(source)) return new CursorReader(events, nodeCursor(source, iterator, events));
  const kind = Object.prototype.toString.call(iterator);
  return new CursorReader(events, {
    runsUserCode: !waitsOnly && kind !== '[object ChannelIterator]',
    generates: kind === '[object AsyncGenerator]',
    next: () => iterator.next(),
    close: () => iterator.return?.(),
  });
}
