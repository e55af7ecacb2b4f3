// A pipeline can read a pipeline, which reads another, and so on. Opening, reading and closing each pass through every
// level in one stack, so a long chain would overflow it. When the stack is deep already, we put this reader between
// two levels. It passes every call on from a microtask, in both directions, so each part of the chain has a new stack.
import { enterTask, leaveTask, mayNest } from '../../core/run/stack-depth.js';
import { RESOLVED } from '../../core/schedule/time-slice.js';
import type { Exit } from '../tracking/lineage.js';
import { type Closing, FailedReader, type Open, Reader, type ReaderEvents } from './reader.js';

/** Opens one of millrace's own iterators, which may open further ones. */
export function openNested(open: Open, events: ReaderEvents, wanted: boolean): Reader {
  if (!mayNest()) return new DeferredReader(events, open, wanted);
  enterTask();
  try {
    return open(events, wanted);
  } finally {
    leaveTask();
  }
}

class DeferredReader extends Reader {
  override arrivesFromPromise = true;
  readonly #inner: Promise<Reader>;

  constructor(events: ReaderEvents, open: Open, wanted: boolean) {
    super(events);
    const direct = this.innerEvents(() => void this.#inner.then((inner) => this.#answer(inner)));
    const deferred: ReaderEvents = {
      ...direct,
      failed: (error) => void RESOLVED.then(() => direct.failed(error)),
      undelivered: (error) => void RESOLVED.then(() => direct.undelivered(error)),
    };
    this.#inner = RESOLVED.then(() => openNested(open, deferred, wanted)).catch(
      (error: unknown) => new FailedReader(deferred, error),
    );
  }

  override discard(item: unknown): void {
    void this.#inner.then((inner) => inner.discard(item));
  }

  protected pull(): void {
    void this.#inner.then((inner) => {
      if (this.exit === undefined && inner.read()) this.#answer(inner);
    });
  }

  protected shut(exit: Exit, isCallResult: boolean): Closing {
    this.isReadPending = false;
    return this.#inner.then((inner) => this.closeInner(inner, exit, isCallResult));
  }

  #answer(inner: Reader): void {
    // After a close, the inner reader drops its own item, and `closeInner` reports its failure.
    if (this.exit !== undefined) return;
    if (inner.holding) this.relay(inner);
    else this.end(inner.failure);
  }
}
