// A source whose producer cannot wait, so its items are buffered until they are read.
//
// Invariant: `push` never throws at the producer, and the only user code that it runs is `onDrop`.
import {
  checkCallback,
  checkChoice,
  checkCount,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
} from '../../core/arguments.js';
import { DrainLoop } from '../../core/schedule/drain-loop.js';
import { dispose } from '../../core/run/dispose.js';
import { OverflowError } from '../../core/errors.js';
import { type Failure, ignore, reasonOf } from '../../core/failure.js';
import { notify } from '../../core/run/error-sink.js';
import { checkWaitOptions, type NameOptions, type SignalOptions } from '../../core/options.js';
import { Ring } from '../../core/collections/ring.js';
import { warnOfMistakes } from '../../core/mistakes.js';
import { watchCancellation } from '../../core/wait/waiter.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';
import { iteratorOver } from './shared.js';

/**
 * Options for {@link fromCallback} and {@link fromEvent}. These sources cannot make their producer wait, so
 * they keep unread items in a buffer.
 *
 * Aborting `signal` unsubscribes, drops the buffered items, and fails the source with the signal's reason.
 */
export interface PushOptions<T> extends SignalOptions, NameOptions {
  /**
   * The most items that the buffer holds.
   *
   * @defaultValue 1024
   */
  capacity?: number | undefined;
  /**
   * What happens when an item arrives and the buffer is full.
   *
   * - `'error'` unsubscribes, and fails the source with {@link OverflowError} after the buffered items.
   * - `'drop-oldest'` drops the oldest item in the buffer to make room.
   * - `'drop-newest'` drops the item that has just arrived.
   *
   * @defaultValue `'error'`
   */
  overflow?: 'error' | 'drop-oldest' | 'drop-newest' | undefined;
  /**
   * Receives each item that was pushed and will never be read.
   *
   * Without this option, the items that are in the buffer when a run stops early go to the pipeline's
   * `onDrop`, and items lost to an overflow are not reported.
   */
  onDrop?: ((item: T) => void) | undefined;
  /** Receives whatever `onDrop` throws. Without this option, that error becomes an unhandled rejection. */
  onError?: ((error: unknown) => void) | undefined;
}

/** What undoes a subscription: a function to call, an object to dispose, or nothing. */
type Cleanup = (() => unknown) | Disposable | AsyncDisposable | void;
/**
 * Starts the producer of a {@link fromCallback} source, and returns its cleanup. It calls `push` with each
 * item, and ends the source with `stop()` or fails it with `stop(error)`.
 */
export type Subscribe<T> = (
  push: (item: T) => void,
  stop: (error?: unknown) => void,
) => Cleanup | PromiseLike<Cleanup>;

interface Settings extends PushOptions<unknown> {
  readonly label: string;
  readonly capacity: number;
}

class PushReader extends Reader {
  readonly #settings: Settings;
  readonly #items = new Ring<unknown>();
  /** Resolves when the subscription's cleanup has finished, and is `undefined` from then on. */
  #subscription: Promise<void> | undefined;
  #unsubscribe: () => void = ignore;
  #isStopped = false;
  /** True once the reader has been closed or aborted, so that no buffered item will be read. */
  #isAbandoned = false;
  #failure: Failure | undefined;
  /** Hands a pushed item to a waiting read from a new stack, so that no stage runs inside the producer's call. */
  readonly #delivery: DrainLoop;

  constructor(events: ReaderEvents, subscribe: Subscribe<unknown>, settings: Settings, wanted: boolean) {
    super(events);
    this.#settings = settings;
    this.#delivery = new DrainLoop(settings, 'next', {
      step: () => {
        if (this.isReadPending) this.pull();
        return false;
      },
    });
    if (!wanted || settings.signal?.aborted) return;
    this.#subscription = this.#runSubscription(subscribe).then(() => {
      this.#subscription = undefined;
      if (this.isReadPending) this.pull();
    });
  }

  override withdraw(): void {
    this.isReadPending = false;
  }

  override discard(item: unknown): void {
    const { onDrop, onError } = this.#settings;
    if (onDrop !== undefined) notify(onDrop, item, onError);
  }

  protected pull(): void {
    const { signal } = this.#settings;
    if (signal?.aborted) this.#abandon();
    if (this.#items.size > 0) this.give(this.#items.shift(), undefined);
    else if (this.#subscription === undefined)
      this.end(signal?.aborted ? { error: reasonOf(signal) } : this.#failure);
  }

  protected shut(): Closing {
    this.isReadPending = false;
    if (this.#failure !== undefined && this.#failure !== this.failure) this.undelivered(this.#failure);
    this.#failure = undefined;
    this.#abandon();
    return this.#subscription?.then(() => this.#failure);
  }

  /** Subscribes, waits until the source is stopped, and runs the cleanup. It never rejects. */
  async #runSubscription(subscribe: Subscribe<unknown>): Promise<void> {
    const stopped = new Promise<void>((resolve) => {
      this.#unsubscribe = resolve;
    });
    const abortGuard = watchCancellation(this.#settings, { signal: this.#settings.signal }, () =>
      this.#abandon(),
    );
    try {
      const cleanup = await subscribe(this.#push, (error) =>
        this.#stop(error === undefined ? undefined : { error }),
      );
      await stopped;
      await (typeof cleanup === 'function' ? cleanup() : dispose(cleanup));
    } catch (error) {
      this.#failure ??= { error };
    }
    abortGuard.discard();
    this.#stop(undefined);
  }

  readonly #push = (item: unknown): void => {
    const { label, capacity, overflow } = this.#settings;
    const items = this.#items;
    const full = items.size >= capacity;
    if (full && overflow === 'error' && !this.#isStopped) {
      this.#stop({ error: new OverflowError(`${label} overflowed its capacity of ${capacity}`) });
    }
    if (this.#isStopped || (full && overflow === 'drop-newest')) return this.#dropItem(item);
    items.push(item);
    if (this.isReadPending) this.#delivery.wake();
    if (full) this.#dropItem(items.shift());
  };

  #stop(failure: Failure | undefined): void {
    if (this.#isStopped) return;
    this.#isStopped = true;
    this.#failure ??= failure;
    this.#unsubscribe();
  }

  #abandon(): void {
    this.#isAbandoned = true;
    this.#stop(undefined);
    for (const item of this.#items.drain()) this.#dropItem(item);
  }

  #dropItem(item: unknown): void {
    if (this.#isAbandoned && this.#settings.onDrop === undefined) this.drop(item);
    else this.discard(item);
  }
}

export function pushSource<T>(
  kind: string,
  subscribe: Subscribe<T>,
  options: PushOptions<T> | undefined,
): AsyncIterableIterator<T> {
  checkWaitOptions(options);
  const settings: Settings = {
    label: labelOf(nameIn(options), kind),
    signal: options?.signal,
    overflow: checkChoice('overflow', options?.overflow, ['error', 'drop-oldest', 'drop-newest']),
    capacity: checkCount('capacity', orDefault(options?.capacity, 1024), 1),
    onDrop: checkCallback('onDrop', options?.onDrop) as Settings['onDrop'],
    onError: checkCallback('onError', options?.onError),
  };
  return iteratorOver(
    { label: settings.label },
    (events, wanted) => new PushReader(events, subscribe, settings, wanted),
  );
}

/**
 * Turns an API that calls you back into a source.
 *
 * `subscribe` is called when a loop asks for the first item, or when a pipeline's end is attached. It
 * receives two functions. `push(item)` adds an item to the buffer, and never waits or throws. `stop()` ends
 * the source after the buffered items, and `stop(error)` fails it after them.
 *
 * `subscribe` may return a cleanup function or a disposable. The cleanup is run and awaited however the
 * source ends. The result can be read only once.
 *
 * Cancel safety: stopping early unsubscribes at once, and the buffered items go to `onDrop`.
 *
 * @example
 * ```ts
 * import { fromCallback, pipeline } from 'millrace';
 *
 * const ticks = fromCallback<string>((push) => {
 *   const timer = setInterval(() => push('tick'), 1);
 *   return () => clearInterval(timer);
 * });
 * console.log(await pipeline(ticks).take(2).toArray()); // → [ 'tick', 'tick' ]
 * ```
 */
export function fromCallback<T>(subscribe: Subscribe<T>, options?: PushOptions<T>): AsyncIterableIterator<T> {
  warnOfMistakes('fromCallback', options, 'capacity overflow onDrop onError signal name');
  return pushSource('fromCallback', checkFunction('subscribe', subscribe), options);
}
