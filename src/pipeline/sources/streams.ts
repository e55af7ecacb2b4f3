// Streams as sources, by the parts of them that are used.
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
  // Those of a duplex stream.
  allowHalfOpen?: unknown;
  _transform?: unknown;
  end?(): unknown;
  iterator?(options: { destroyOnReturn: boolean }): AsyncIterator<unknown>;
  // Those of an HTTP message.
  socket?: unknown;
  method?: unknown;
  httpVersionMajor?: unknown;
}

export function isNodeStream(source: unknown): source is NodeStream {
  return typeof (source as { pipe?: unknown }).pipe === 'function';
}

/** Its iterator listens only from the first `next` to the last, and an error with no listener would end the process. */
export function hearErrors(stream: NodeStream): void {
  if (!stream.listeners?.('error').includes(ignore)) stream.on?.('error', ignore);
}

export function nodeCursor(stream: NodeStream, usual: AsyncIterator<unknown>, events: ReaderEvents): Cursor {
  // The usual iterator destroys a socket as its input ends, and with it the replies that the stages still hold.
  const twoWay = stream.allowHalfOpen === true && stream._transform === undefined;
  const sparing = twoWay ? stream.iterator?.({ destroyOnReturn: false }) : undefined;
  const iterator = sparing ?? usual;
  const closeOutput = (failed: boolean): unknown => (failed ? stream.destroy?.() : stream.end?.());
  const noteEnd = (result: IteratorResult<unknown>): IteratorResult<unknown> => {
    if (result.done && !events.halfOpen(closeOutput)) stream.destroy?.();
    return result;
  };
  return {
    works: false,
    next: () => (sparing === undefined ? usual.next() : sparing.next().then(noteEnd)),
    failure: () => (stream.errored ? { error: stream.errored } : undefined),
    close() {
      // Node parts a server's request from its socket in the same way, so that the handler can still answer.
      if (stream.httpVersionMajor === 1 && typeof stream.method === 'string') stream.socket = null;
      // The iterator would put `return` behind a pending `next`, and ignores it before the first.
      stream.destroy?.();
      return iterator.return?.();
    },
  };
}

// Through a reader, whose `cancel` ends a pending read. The stream's own iterator would wait for it.
export function webCursor(stream: WebStream): Cursor {
  const reader = stream.getReader();
  const release = (): void => reader.releaseLock();
  return {
    works: false,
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

/** Whether it is an interface of `node:readline`. One that has closed is refused, since its iterator would hang. */
export function isOpenReadline(source: unknown): boolean {
  const { question, closed } = source as { question?: unknown; closed?: unknown };
  if (typeof question !== 'function') return false;
  if (closed !== true) return true;
  throw new MillraceError('the readline interface closed before it was read: use lines(stream) in its place');
}
