// A Repeater runs the subscription: it starts on the first pull, and cleans up on any exit. The items go round it,
// through a channel's buffer, and it carries only a wake-up for a pull that waits. So it never has more than
// one push pending, and its overflow cannot be thrown at an emitter.
import { Repeater } from '@repeaterjs/repeater/core';
import { Conduit } from '../channel/conduit.js';
import {
  checkCallback,
  checkChoice,
  checkCount,
  checkFunction,
  labelOf,
  nameIn,
  orDefault,
  wrongType,
} from '../core/arguments.js';
import { dispose } from '../core/dispose.js';
import { MillraceError, OverflowError } from '../core/errors.js';
import { type Failure, ignore, reasonOf } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { checkWaitOptions, type NameOptions, type SignalOptions } from '../core/options.js';
import { guard } from '../core/waiter.js';
import { type Drop, LEFTOVERS } from './cursor.js';
import { Merge } from './merge.js';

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
type Subscribe<T> = (
  push: (item: T) => void,
  stop: (error?: unknown) => void,
) => Cleanup | PromiseLike<Cleanup>;

class PushSource<T> implements AsyncIterableIterator<T> {
  readonly label: string;
  readonly #buffer: Conduit<T>;
  readonly #signal: AbortSignal | undefined;
  readonly #wakeUps: Repeater<undefined, void>;
  #wake: (() => void) | undefined;
  #pullWaits = false;
  #stopRepeater: () => void = ignore;
  #stopped = false;
  #failure: Failure | undefined;
  #leftover: Drop = ignore;
  #exiting = false;

  constructor(kind: string, subscribe: Subscribe<T>, options: PushOptions<T> | undefined) {
    checkWaitOptions(options);
    this.label = labelOf(nameIn(options), kind);
    const overflow = checkChoice('overflow', options?.overflow, ['error', 'drop-oldest', 'drop-newest']);
    this.#signal = options?.signal;
    this.#buffer = new Conduit<T>({
      capacity: checkCount('capacity', orDefault(options?.capacity, 1024), 1),
      overflow: overflow === 'error' ? 'wait' : overflow,
      onDrop: checkCallback('onDrop', options?.onDrop) ?? ((item) => this.#exiting && this.#leftover(item)),
      onError: options?.onError,
    });
    this.#wakeUps = new Repeater<undefined, void>(async (push, stop) => {
      this.#wake = () => void push(undefined);
      this.#stopRepeater = () => stop();
      await this.#subscribed(subscribe, stop);
    });
  }

  async next(): Promise<IteratorResult<T>> {
    const buffer = this.#buffer;
    for (let ended = false; ;) {
      if (this.#signal?.aborted) {
        await this.return();
        throw reasonOf(this.#signal);
      }
      if (buffer.canTake) return { value: buffer.take(), done: false };
      if (ended && this.#failure !== undefined) throw this.#failure.error;
      if (ended) return ENDED;
      this.#pullWaits = true;
      ended = (await this.#wakeUps.next()).done === true;
    }
  }

  async return(): Promise<IteratorResult<T>> {
    this.#failure = undefined;
    this.#exit();
    await this.#wakeUps.return();
    if (this.#failure !== undefined) throw (this.#failure as Failure).error;
    return ENDED;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  [LEFTOVERS](drop: Drop): void {
    this.#leftover = drop;
  }

  async #subscribed(subscribe: Subscribe<T>, stopped: PromiseLike<unknown>): Promise<void> {
    const abortion = guard(this, { signal: this.#signal }, () => this.#exit());
    try {
      const cleanup = await subscribe(this.#push, (error) =>
        this.#stop(error === undefined ? undefined : { error }),
      );
      await stopped;
      await (typeof cleanup === 'function' ? cleanup() : dispose(cleanup));
    } catch (error) {
      this.#failure ??= { error };
    }
    abortion.discard();
    this.#stop(undefined);
  }

  readonly #push = (item: T): void => {
    const buffer = this.#buffer;
    if (!this.#stopped && !buffer.canPut) {
      this.#stop({ error: new OverflowError(`${this.label} overflowed its capacity of ${buffer.capacity}`) });
    }
    if (this.#stopped) return buffer.drop(item);
    buffer.put(item);
    if (!this.#pullWaits) return;
    this.#pullWaits = false;
    this.#wake?.();
  };

  #stop(failure: Failure | undefined): void {
    if (this.#stopped) return;
    this.#stopped = true;
    this.#failure ??= failure;
    this.#stopRepeater();
  }

  #exit(): void {
    this.#exiting = true;
    this.#stop(undefined);
    this.#buffer.cancel(undefined);
  }
}

function pushSource<T>(
  kind: string,
  subscribe: Subscribe<T>,
  options: PushOptions<T> | undefined,
): AsyncIterableIterator<T> {
  const source = new PushSource(kind, subscribe, options);
  return new Merge(source.label, [source], true);
}

/**
 * Turns callbacks into a source. On the first pull it calls `subscribe`, which passes items to `push` and ends the
 * source with `stop()` or `stop(error)`. What it returns, a function or a disposable, is run and awaited on any exit.
 * `push` never throws.
 *
 * Cancel safety: `break` unsubscribes at once, and the buffered items go to `onDrop`.
 */
export function fromCallback<T>(subscribe: Subscribe<T>, options?: PushOptions<T>): AsyncIterableIterator<T> {
  return pushSource('fromCallback', checkFunction('subscribe', subscribe), options);
}

/** A Node `EventEmitter`, by the parts that `fromEvent` uses. The `never`s let typed emitters in. */
interface Emitter {
  on(name: never, listener: never): unknown;
  off(name: never, listener: never): unknown;
}

/** An `EventTarget`, likewise. */
interface Target {
  addEventListener(name: never, listener: never): unknown;
  removeEventListener(name: never, listener: never): unknown;
}

/**
 * Gives the events called `name`, from the first pull on. Of an emitter's event it gives the first argument,
 * and an `'error'` event fails it after the buffered items.
 *
 * Cancel safety: `break` removes the listeners at once, and the buffered items go to `onDrop`.
 */
export function fromEvent<T = unknown>(
  source: Emitter | Target,
  name: string | symbol,
  options?: PushOptions<T>,
): AsyncIterableIterator<T> {
  const candidate = source as Partial<Emitter & Target> | undefined;
  const isEmitter = typeof candidate?.on === 'function' && typeof candidate.off === 'function';
  if (!isEmitter && typeof candidate?.addEventListener !== 'function') {
    throw wrongType('source', 'an EventEmitter or an EventTarget', source);
  }
  if (typeof name !== 'string' && typeof name !== 'symbol') throw wrongType('name', "an event's name", name);

  const subscribe: Subscribe<T> = (push, stop) => {
    const fail = (error: unknown = new MillraceError('an "error" event with no value')): void => stop(error);
    const listeners = new Map<unknown, unknown>(isEmitter ? [['error', fail]] : []).set(name, push);
    const change = (method: keyof (Emitter & Target)): void => {
      for (const [event, listener] of listeners)
        (source as Emitter & Target)[method](event as never, listener as never);
    };
    change(isEmitter ? 'on' : 'addEventListener');
    return () => change(isEmitter ? 'off' : 'removeEventListener');
  };
  return pushSource(`fromEvent(${String(name)})`, subscribe, options);
}
