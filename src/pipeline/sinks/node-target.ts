// Adapts a Node `Writable`, or a stream that looks like one, for `into`.
//
// Node's own streams answer each write through a callback. Others ignore the callback: streamx, sonic-boom, and a
// response behind compression middleware. Nothing tells the two kinds apart in advance, so every write gets a
// callback, and we never depend on the callbacks until the stream has called one.
//
// Invariant: a tracked item is reported as written only after its callback, or after the stream has finished.
import { codedError, MillraceError } from '../../core/errors.js';
import { type Failure, ignore } from '../../core/failure.js';
import type { WaitOptions } from '../../core/options.js';
import { hostProcess } from '../../core/platform/host-globals.js';
import { Context, internalSignal } from '../../core/run/context.js';
import { afterYield } from '../../core/schedule/time-slice.js';
import type { Resource } from '../../core/wait/resource.js';
import { abandonable } from '../../time/abandon.js';
import { sleep } from '../../time/sleep.js';
import type { Target, TargetEvents } from './target.js';

/**
 * The parts of a Node `Writable` that {@link Pipeline.into} uses. A file's stream, a socket and a server's
 * response all fit this type.
 */
export interface NodeWritable {
  /**
   * Writes one item, which counts as finished once `callback` has been called. A result of `false` makes the
   * pipeline wait for `'drain'`.
   *
   * Some streams never call `callback`. A tracked item that is written to such a stream is finished only when
   * the stream emits `'finish'`. With `{ close: false }` that never happens, so the item is left unfinished.
   */
  write(chunk: never, callback: (error?: Error | null) => void): boolean;
  /** Ends the stream. `into` calls it to close the stream after a successful run. */
  end(): unknown;
  /** Destroys the stream. `into` calls it, with the error, to close the stream after a failed run. */
  destroy?(error?: Error): unknown;
  /** Adds a listener. `into` listens for `'drain'`, `'error'`, `'finish'`, `'end'` and `'close'`. */
  on(event: string, listener: (error?: unknown) => void): unknown;
  /** Removes a listener. `into` calls it once the run has finished with the stream. */
  off(event: string, listener: (error?: unknown) => void): unknown;
}

/** Public properties that Node's own streams have. A stream from another library may lack any of them. */
interface StreamStatus {
  readonly destroyed?: boolean;
  readonly closed?: boolean;
  readonly errored?: unknown;
  readonly writable?: boolean;
  readonly writableEnded?: boolean;
  readonly writableFinished?: boolean;
  readonly writableLength?: number;
  readonly writableNeedDrain?: boolean;
  /** The HTTP/2 stream behind an HTTP/2 response. */
  readonly stream?: StreamStatus;
  /** The code with which an HTTP/2 stream was reset, or 0 if it ended normally. */
  readonly rstCode?: number;
}

/** The most untracked items that we remember for a stream that has never called back, beyond those in its buffer. */
const MAX_UNCONFIRMED = 1024;
/** How often, in milliseconds, we look at a property whose change the stream may not announce. */
const POLL_INTERVAL = 10;

export class NodeTarget implements Target {
  readonly #stream: NodeWritable & StreamStatus;
  readonly #events: TargetEvents;
  readonly #resource: Resource = { label: 'into' };
  /** Aborted when the run lets go of the stream, which stops any polling. */
  readonly #context = new Context();
  #hasRoom: boolean;
  #hasCalledBack = false;
  #hasTrackedItems = false;
  /** The writes that have not been reported to `events` yet. */
  #unconfirmed = 0;
  /** The writes that were reported without their callbacks. If those callbacks come after all, they are skipped. */
  #presumedWritten = 0;
  #wasEnded = false;
  #hasFinished = false;
  #hasClosed = false;
  #hasRefusedWrite = false;
  #failure: Failure | undefined;
  /** Makes `#waitUntil` test its condition again. */
  #recheck: () => void = ignore;

  readonly #listeners = Object.entries({
    drain: () => this.#onDrain(),
    error: (error: unknown) => this.#fail(error),
    finish: () => this.#onFinish(),
    end: () => this.#detectLegacyFinish(),
    close: () => this.#onClose(),
  });

  constructor(given: NodeWritable, events: TargetEvents) {
    const stream: NodeWritable & StreamStatus = given;
    this.#stream = stream;
    this.#events = events;
    this.#hasRoom = stream.writableNeedDrain !== true;
    for (const [event, listener] of this.#listeners) stream.on(event, listener);
    if (stream.destroyed || stream.writableEnded) this.#failAsClosed();
  }

  hasRoom(): boolean {
    return this.#hasRoom && this.#failure === undefined;
  }

  write(item: unknown, isTracked: boolean): void {
    const stream = this.#stream;
    // An ended stream would refuse this item before it answers the earlier writes, and answers must come in order.
    if (stream.writableEnded) throw closedEarly();
    this.#hasTrackedItems ||= isTracked;
    if (!this.#hasCalledBack) this.#forgetAllBut(MAX_UNCONFIRMED + (stream.writableLength ?? 0));
    this.#hasRoom = stream.write(item as never, this.#onCallback) !== false;
    this.#unconfirmed++;
  }

  flush(mayClose: boolean): void {
    if (this.#hasCalledBack) return;
    if (mayClose && !isStandardStream(this.#stream)) return this.#end();
    // The stream has to stay open, so no 'finish' will confirm the writes. Once its buffer is empty, a stream that
    // calls back would have done so, and there is nothing more to wait for.
    afterYield(this.#resource, 'into', () => {
      const isOver = (): boolean => this.#hasCalledBack || !this.#stream.writableLength;
      void this.#waitUntil(isOver, true).then(() => {
        if (!this.#hasCalledBack) this.#events.unconfirmed();
      });
    });
  }

  async finish(failure: Failure | undefined, close: boolean, limits: WaitOptions): Promise<void> {
    const stream = this.#stream;
    const closes = close && !isStandardStream(stream);
    let wasDestroyed = false;
    const destroy = (error: unknown): void => {
      wasDestroyed = true;
      stream.destroy?.(errorFor(error));
    };
    try {
      if (closes && failure !== undefined) destroy(failure.error);
      else if (closes) {
        await abandonable('into', this.#close(), () => limits).catch((error: unknown) => {
          destroy(error);
          throw error;
        });
      }
    } finally {
      Context.abort(this.#context, undefined);
      for (const [event, listener] of this.#listeners) stream.off(event, listener);
      // A failed stream may still emit 'error', which would end the process. The run has already reported it.
      if (wasDestroyed || this.#hasRefusedWrite || this.#failure !== undefined) stream.on('error', ignore);
    }
  }

  /** Ends the stream, and waits until it has written everything and released what it holds. */
  async #close(): Promise<void> {
    const stream = this.#stream;
    // Somebody else ended the stream just after the last write, and it has finished, so nothing was lost.
    if (this.#hasFinished && !this.#wasEnded) return;
    this.#end();
    await this.#waitUntil(() => this.#hasFinished, false);
    // A file's stream destroys itself right after 'finish', and closing the file takes time and can fail. A stream
    // with `emitClose: false` does not announce that it has closed, so we also poll.
    await this.#waitUntil(() => this.#hasClosed || !stream.destroyed || stream.closed !== false, true);
    if (stream.errored) this.#fail(stream.errored);
    if (this.#failure !== undefined) throw this.#failure.error;
  }

  #end(): void {
    if (this.#wasEnded || this.#failure !== undefined) return;
    this.#wasEnded = true;
    try {
      this.#stream.end();
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Also stops waiting if the stream fails. With `polls`, the condition may come true without any event. */
  async #waitUntil(condition: () => boolean, polls: boolean): Promise<void> {
    const signal = internalSignal(this.#context);
    while (!condition() && this.#failure === undefined && !signal.aborted) {
      await new Promise<void>((resolve) => {
        this.#recheck = resolve;
        if (polls) sleep(POLL_INTERVAL, { signal }).then(resolve, ignore);
      });
    }
  }

  readonly #onCallback = (error?: Error | null): void => {
    this.#hasCalledBack = true;
    if (error) {
      this.#hasRefusedWrite = true;
      // A stream that has failed refuses its remaining writes with a general error, which would hide the real one.
      this.#events.refused(this.#stream.errored ?? error);
    } else if (this.#transport().destroyed && !this.#hasFinished) {
      // When a socket or an HTTP/2 stream is destroyed, Node calls back without an error for the write that it cut off.
      this.#failAsClosed();
    } else if (this.#presumedWritten > 0) this.#presumedWritten--;
    else this.#confirm();
  };

  #onDrain(): void {
    this.#hasRoom = true;
    if (!this.#hasCalledBack) this.#forgetAllBut(0);
    this.#events.roomMade();
  }

  #onFinish(): void {
    // An HTTP/2 response emits 'finish' even when its client has reset the stream.
    if (this.#transport().rstCode) return this.#failAsClosed();
    this.#hasFinished = true;
    if (!this.#wasEnded) return this.#failAsClosed();
    while (this.#unconfirmed > 0 && this.#failure === undefined) this.#confirm();
    this.#recheck();
  }

  #onClose(): void {
    this.#hasClosed = true;
    this.#detectLegacyFinish();
    if (this.#hasFinished) this.#recheck();
    else this.#failAsClosed();
  }

  /** A stream in Node's oldest style has no 'finish'. It sets `writable` to false, and emits 'end' or 'close'. */
  #detectLegacyFinish(): void {
    const { writable, writableFinished } = this.#stream;
    if (this.#wasEnded && writable === false && writableFinished === undefined) this.#onFinish();
  }

  /**
   * The stage remembers each item until its write is answered, so a long run into a stream that never calls back
   * would fill the memory. Nobody is told when an untracked item is written, so the oldest can count as written.
   */
  #forgetAllBut(count: number): void {
    while (!this.#hasTrackedItems && this.#unconfirmed > count) {
      this.#presumedWritten++;
      this.#confirm();
    }
  }

  #confirm(): void {
    this.#unconfirmed--;
    this.#events.written();
  }

  #transport(): StreamStatus {
    const inner = this.#stream.stream;
    return inner?.rstCode === undefined ? this.#stream : inner;
  }

  #failAsClosed(): void {
    this.#fail(this.#stream.errored ?? closedEarly());
  }

  #fail(error: unknown): void {
    this.#failure ??= { error };
    this.#events.died(error);
    this.#recheck();
  }
}

function closedEarly(): Error {
  return codedError('ERR_STREAM_PREMATURE_CLOSE', 'the target of into closed before the run had ended');
}

/** A run can fail with any value, but `destroy` treats a falsy value as no error, so such a value is wrapped. */
function errorFor(error: unknown): Error {
  return (error || new MillraceError(`the pipeline failed with ${String(error)}`)) as Error;
}

/** The rest of the process still needs standard output and standard error, so `into` never closes them. */
function isStandardStream(stream: unknown): boolean {
  return stream === hostProcess()?.stdout || stream === hostProcess()?.stderr;
}
