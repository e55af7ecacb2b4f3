// Reads Node streams and web streams as sources. The types list only the members that we use, so that this file
// needs neither Node's modules nor the DOM's types.
import { MillraceError } from '../../core/errors.js';
import { ignore } from '../../core/failure.js';
import type { Cursor } from './iterator-reader.js';
import type { ReaderEvents } from './reader.js';

export interface WebStream {
  getReader(): { read(): Promise<unknown>; cancel(reason: unknown): Promise<void>; releaseLock(): void };
}

interface NodeStream {
  errored?: unknown;
  destroy?(): unknown;
  on?(event: 'error', listener: () => void): unknown;
  listeners?(event: 'error'): unknown[];
  // Only a duplex stream has these members.
  allowHalfOpen?: unknown;
  _transform?: unknown;
  end?(): unknown;
  iterator?(options: { destroyOnReturn: boolean }): AsyncIterator<unknown>;
  // Only an HTTP message has these members.
  socket?: unknown;
  method?: unknown;
  httpVersionMajor?: unknown;
}

export function isNodeStream(source: unknown): source is NodeStream {
  return typeof (source as { pipe?: unknown }).pipe === 'function';
}

/**
 * A stream's iterator listens for errors only while it is being read. An error before or after that would have no
 * listener and would end the process, so we add a listener that stays.
 */
export function hearErrors(stream: NodeStream): void {
  if (!stream.listeners?.('error').includes(ignore)) stream.on?.('error', ignore);
}

export function nodeCursor(
  stream: NodeStream,
  defaultIterator: AsyncIterator<unknown>,
  events: ReaderEvents,
): Cursor {
  // A socket's default iterator destroys the socket when its input ends, but the stages may still have replies to
  // write. So a half-open socket is read with an iterator that leaves it open, and the run closes it later.
  const isHalfOpenSocket = stream.allowHalfOpen === true && stream._transform === undefined;
  const halfOpenIterator = isHalfOpenSocket ? stream.iterator?.({ destroyOnReturn: false }) : undefined;
  const iterator = halfOpenIterator ?? defaultIterator;
  const closeOutput = (failed: boolean): unknown => (failed ? stream.destroy?.() : stream.end?.());
  const noteEnd = (result: IteratorResult<unknown>): IteratorResult<unknown> => {
    if (result.done && !events.halfOpen(closeOutput)) stream.destroy?.();
    return result;
  };
  return {
    runsUserCode: false,
    next: () =>
      halfOpenIterator === undefined ? defaultIterator.next() : halfOpenIterator.next().then(noteEnd),
    failure: () => (stream.errored ? { error: stream.errored } : undefined),
    close() {
      // Destroying a server's request also destroys its socket, and then the handler could not answer. So we detach
      // the socket first, as Node's own stream utilities do.
      if (stream.httpVersionMajor === 1 && typeof stream.method === 'string') stream.socket = null;
      // The iterator's `return` waits behind a pending `next`, and does nothing before the first `next`. So we
      // destroy the stream ourselves.
      stream.destroy?.();
      return iterator.return?.();
    },
  };
}

/** A web stream's own iterator cannot be closed during a pending read. So we use a reader, whose `cancel` ends that read. */
export function webCursor(stream: WebStream): Cursor {
  const reader = stream.getReader();
  const release = (): void => reader.releaseLock();
  return {
    runsUserCode: false,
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

/** Whether `source` is an interface of `node:readline`. Throws if the interface has closed, because its iterator would hang. */
export function isOpenReadline(source: unknown): boolean {
  const { question, closed } = source as { question?: unknown; closed?: unknown };
  if (typeof question !== 'function') return false;
  if (closed !== true) return true;
  throw new MillraceError('the readline interface closed before it was read: use lines(stream) in its place');
}
