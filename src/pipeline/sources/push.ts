// A source whose producer cannot wait. `push` runs nothing but `onDrop`, and never throws at the producer.
import {
  checkCallback,
  checkChoice,
  checkCount,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
} from '../../core/arguments.js';
import { soon } from '../../core/breath.js';
import { dispose } from '../../core/dispose.js';
import { OverflowError } from '../../core/errors.js';
import { type Failure, ignore, notify, reasonOf } from '../../core/failure.js';
import { checkWaitOptions, type NameOptions, type SignalOptions } from '../../core/options.js';
import { Ring } from '../../core/ring.js';
import { guard } from '../../core/waiter.js';
import { type Closing, Reader, type ReaderEvents } from './reader.js';
import { iteratorOver } from './shared.js';

/** How a source that cannot wait buffers. Aborting `signal` unsubscribes, drops the buffer and fails the iteration. */
export interface PushOptions<T> extends SignalOptions, NameOptions {
  /** The most items to buffer, 1024 by default. */
  capacity?: number | undefined;
  /**
   * What a push does when the buffer is full. With `'error'`, the default, the source unsubscribes and fails with
   * `OverflowError` after the buffered items.
   */
  overflow?: 'error' | 'drop-oldest' | 'drop-newest' | undefined;
  /** Gets each item that is pushed and never read. Without it, those left on an exit go to the pipeline's `onDrop`. */
  onDrop?: ((item: T) => void) | undefined;
  /** Gets what `onDrop` throws. Without it, that becomes an unhandled rejection. */
  onError?: ((error: unknown) => void) | undefined;
}

type Cleanup = (() => unknown) | Disposable | AsyncDisposable | void;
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
  /** Set until the cleanup has finished. */
  #subscription: Promise<void> | undefined;
  #unsubscribe: () => void = ignore;
  #stopped = false;
  /** Whether the items will not be read. */
  #deserted = false;
  #failure: Failure | undefined;
  #pullDue = false;

  constructor(events: ReaderEvents, subscribe: Subscribe<unknown>, settings: Settings, wanted: boolean) {
    super(events);
    this.#settings = settings;
    if (!wanted || settings.signal?.aborted) return;
    this.#subscription = this.#subscribed(subscribe).then(() => {
      this.#subscription = undefined;
      if (this.pulling) this.pull();
    });
  }

  override withdraw(): void {
    this.pulling = false;
  }

  override discard(item: unknown): void {
    const { onDrop, onError } = this.#settings;
    if (onDrop !== undefined) notify(onDrop, item, onError);
  }

  protected pull(): void {
    const { signal } = this.#settings;
    if (signal?.aborted) this.#desert();
    if (this.#items.size > 0) this.give(this.#items.shift(), undefined);
    else if (this.#subscription === undefined)
      this.end(signal?.aborted ? { error: reasonOf(signal) } : this.#failure);
  }

  protected shut(): Closing {
    this.pulling = false;
    if (this.#failure !== undefined && this.#failure !== this.failure) this.unheard(this.#failure);
    this.#failure = undefined;
    this.#desert();
    return this.#subscription?.then(() => this.#failure);
  }

  async #subscribed(subscribe: Subscribe<unknown>): Promise<void> {
    const stopped = new Promise<void>((resolve) => (this.#unsubscribe = resolve));
    const abortGuard = guard(this.#settings, { signal: this.#settings.signal }, () => this.#desert());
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
    if (full && overflow === 'error' && !this.#stopped) {
      this.#stop({ error: new OverflowError(`${label} overflowed its capacity of ${capacity}`) });
    }
    if (this.#stopped || (full && overflow === 'drop-newest')) return this.#lose(item);
    items.push(item);
    if (this.pulling) this.#pullSoon();
    if (full) this.#lose(items.shift());
  };

  #pullSoon(): void {
    if (this.#pullDue) return;
    this.#pullDue = true;
    soon(this.#settings, 'next', () => {
      this.#pullDue = false;
      if (this.pulling) this.pull();
    });
  }

  #stop(failure: Failure | undefined): void {
    if (this.#stopped) return;
    this.#stopped = true;
    this.#failure ??= failure;
    this.#unsubscribe();
  }

  #desert(): void {
    this.#deserted = true;
    this.#stop(undefined);
    for (const item of this.#items.drain()) this.#lose(item);
  }

  #lose(item: unknown): void {
    if (this.#deserted && this.#settings.onDrop === undefined) this.drop(item);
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
 * Turns callbacks into a source. On the first pull, or as a pipeline's end is attached, it calls `subscribe`, which
 * passes items to `push` and ends the source with `stop()` or `stop(error)`. What it returns, a function or a
 * disposable, is run and awaited on any exit. `push` never throws.
 *
 * Cancel safety: `break` unsubscribes at once, and the buffered items go to `onDrop`.
 */
export function fromCallback<T>(subscribe: Subscribe<T>, options?: PushOptions<T>): AsyncIterableIterator<T> {
  return pushSource('fromCallback', checkFunction('subscribe', subscribe), options);
}
