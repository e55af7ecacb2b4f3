import { codedError, MillraceError } from '../../core/errors.js';
import { ignore } from '../../core/failure.js';
import { abandonable } from '../../time/abandon.js';
import type { Target, TargetEvents } from './targets.js';

/**
 * The parts of a Node `Writable` that {@link Pipeline.into} uses. A file's stream, a socket and a server's
 * response all fit this type.
 */
export interface NodeWritable {
  /**
   * Writes one item, which counts as finished once `callback` has been called. A result of `false` makes the
   * pipeline wait for `'drain'`.
   */
  write(chunk: never, callback: (error?: Error | null) => void): boolean;
  /** Ends the stream. `into` calls it to close the stream after a successful run. */
  end(): unknown;
  /** Destroys the stream. `into` calls it, with the error, to close the stream after a failed run. */
  destroy?(error?: Error): unknown;
  /** Adds a listener. `into` listens for `'drain'`, `'error'`, `'finish'` and `'close'`. */
  on(event: string, listener: (error?: unknown) => void): unknown;
  /** Removes a listener. `into` calls it once the run has finished with the stream. */
  off(event: string, listener: (error?: unknown) => void): unknown;
}

interface State {
  readonly destroyed?: boolean;
  readonly errored?: unknown;
  readonly writableEnded?: boolean;
  readonly writableNeedDrain?: boolean;
  readonly readable?: boolean;
  readonly _writableState?: { readonly autoDestroy?: boolean; readonly emitClose?: boolean };
}

export function toNodeStream(given: NodeWritable, events: TargetEvents): Target {
  const stream = given as NodeWritable & State;
  let hasRoom = stream.writableNeedDrain !== true;
  let finished = false;
  let dead = false;
  /** Set once the run has ended the stream. */
  let closing: { resolve(): void; reject(error: unknown): void } | undefined;
  // A file is closed only after 'finish'. A duplex stream closes only once it has been read, which may be later.
  const awaitsClose =
    stream._writableState?.autoDestroy && stream._writableState.emitClose && !('readable' in stream);
  // Middleware, such as compression, puts a `write` in place that takes no callback.
  const callsBack = stream.write.length !== 2;

  const die = (error: unknown): void => {
    dead = true;
    if (closing === undefined) events.died(error);
    else closing.reject(error);
  };
  const listeners = Object.entries({
    drain() {
      hasRoom = true;
      events.roomMade();
    },
    error: die,
    finish() {
      finished = true;
      if (closing === undefined) die(closedEarly());
      else if (!awaitsClose) closing.resolve();
    },
    close: () =>
      finished && closing !== undefined ? closing.resolve() : die(stream.errored ?? closedEarly()),
  });
  for (const [event, listener] of listeners) stream.on(event, listener);
  if (stream.destroyed || stream.writableEnded) die(stream.errored ?? closedEarly());

  let death: unknown;
  const answer = (error?: Error | null): void => (error ? events.refused((death = error)) : events.written());
  return {
    hasRoom: () => hasRoom && !dead,
    write(item) {
      // The stream would refuse it ahead of the writes that it is still working on.
      if (stream.writableEnded) throw closedEarly();
      hasRoom = stream.write(item as never, (callsBack ? answer : undefined) as typeof answer) !== false;
      if (!callsBack) events.written();
    },
    async finish(failure, close, limits) {
      const closes = close && !isStandardStream(stream);
      let clean = false;
      try {
        if (closes && failure !== undefined) stream.destroy?.(errorFor(failure.error));
        else if (closes && !dead) await abandonable('into', end(), () => limits).catch(destroy);
        else if (closes && !finished) throw stream.errored ?? closedEarly();
        clean = !dead && death === undefined && !(closes && failure !== undefined);
      } finally {
        for (const [event, listener] of listeners) stream.off(event, listener);
        // Its 'error' may be still to come, and the run has reported that.
        if (!clean) stream.on('error', ignore);
      }
    },
  };

  function end(): Promise<void> {
    return new Promise((resolve, reject) => {
      closing = { resolve, reject };
      stream.end();
    });
  }

  function destroy(error: unknown): never {
    stream.destroy?.(errorFor(error));
    throw error;
  }
}

function closedEarly(): Error {
  return codedError('ERR_STREAM_PREMATURE_CLOSE', 'the target of into closed before the run had ended');
}

/** A stream takes a falsy error for none. */
function errorFor(error: unknown): Error {
  return (error || new MillraceError(`the pipeline failed with ${String(error)}`)) as Error;
}

/** Node's own `pipe` leaves these open too. */
function isStandardStream(stream: unknown): boolean {
  const { process } = globalThis as { process?: { stdout?: unknown; stderr?: unknown } };
  return stream === process?.stdout || stream === process?.stderr;
}
