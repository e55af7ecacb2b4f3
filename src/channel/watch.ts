// `Watch`, a value that listeners, `until` calls and iterators follow.
//
// Invariants:
// - Changes are delivered one at a time, in order. If a listener calls `set`, the new value is current at once, but it
//   is delivered only after the change before it has reached everybody.
// - Nobody is given a change that was made before they began to follow. Each change has a version number for this.
// - `close` ends the waits only after every change has been delivered.
import { checkCallback, checkFunction, labelOf, nameIn } from '../core/arguments.js';
import { nodesOf } from '../core/collections/list.js';
import { Ring } from '../core/collections/ring.js';
import { type ErrorHandler, type Failure, ignore, reasonOf } from '../core/failure.js';
import { ENDED } from '../core/iteration.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import {
  checkMayStart,
  checkWaitOptions,
  type NameOptions,
  type SignalOptions,
  throwIfAborted,
  type WaitOptions,
} from '../core/options.js';
import { captureContext } from '../core/platform/async-context.js';
import { notify } from '../core/run/error-sink.js';
import { rejected, resolved } from '../core/schedule/time-slice.js';
import { tag } from '../core/tag.js';
import { isPromise, toPromise } from '../core/thenable.js';
import type { Resource } from '../core/wait/resource.js';
import { WaitQueue } from '../core/wait/wait-queue.js';
import { Waiter } from '../core/wait/waiter.js';
import { closedError } from './channel-state.js';

/** The options of a {@link Watch}. */
export interface WatchOptions<T> extends NameOptions {
  /**
   * Decides whether a value given to `set` is the same as the current value. If it is, `set` does nothing.
   *
   * @defaultValue `Object.is`
   */
  equals?: ((current: T, next: T) => boolean) | undefined;
  /**
   * Receives the error of a listener that throws or rejects. The other listeners are still called.
   *
   * @defaultValue The error becomes an unhandled rejection.
   */
  onError?: ((error: unknown) => void) | undefined;
}

/** A snapshot of a {@link Watch}, as returned by {@link Watch.stats}. */
export interface WatchStats {
  /** The number of listeners. It is 0 once the watch is closed. */
  subscribers: number;
  /** The number of `until` calls and iterators that are waiting for a change. */
  waiting: number;
  /** Whether `close` has been called. */
  closed: boolean;
}

/**
 * The reading side of a {@link Watch}. Hand out this type to code that should follow a value but not set it.
 *
 * @example
 * ```ts
 * import { actor, Watch, type Watchable } from 'millrace';
 *
 * class Cart {
 *   readonly #total = new Watch(0);
 *   add(price: number) {
 *     this.#total.set(this.#total.get() + price);
 *   }
 *   total(): Watchable<number> {
 *     return this.#total;
 *   }
 * }
 *
 * await using cart = actor(new Cart());
 * const total = await cart.total();
 * await cart.add(5);
 * console.log(total.get()); // → 5
 * ```
 */
export interface Watchable<T> extends AsyncIterable<T> {
  /** Returns the current value, also after `close`. This function is bound, so you can pass it on. */
  readonly get: () => T;
  /**
   * Calls `listener` with each later value, but not with the current one. This function is bound, so React's
   * `useSyncExternalStore(watch.subscribe, watch.get)` works.
   *
   * Listeners are called inside `set`, in the order in which they subscribed. So they see the
   * `AsyncLocalStorage` store of the code that called `set`. A promise that a listener returns is not awaited.
   *
   * @returns A function that unsubscribes. It is also a `Disposable`, for `using`.
   */
  readonly subscribe: (listener: (value: T) => unknown) => (() => void) & Disposable;
  /** With a type guard as the predicate, the result has the narrower type. */
  until<S extends T>(predicate: (value: T) => value is S, options?: WaitOptions): Promise<S>;
  /**
   * Waits for a value for which `predicate` is truthy, and resolves with that value.
   *
   * The predicate is given the current value and then every later one, so a value that passes quickly is not
   * missed. By the time that your code resumes, the watch may hold a newer value.
   *
   * Cancel safety: a rejected call has no effect, and its predicate is not called again.
   *
   * @throws A {@link ChannelClosedError} if the watch is closed, or closes, and no value has matched.
   * @throws Whatever `predicate` throws, or a `TypeError` if it returns a promise.
   *
   * @example
   * ```ts
   * import { Watch } from 'millrace';
   *
   * const online = new Watch(1);
   * const empty = online.until((count) => count === 0, { timeout: 5000 });
   * online.set(0);
   * online.set(1);
   * console.log(await empty); // → 0
   * ```
   */
  until(predicate: (value: T) => unknown, options?: WaitOptions): Promise<T>;
  /**
   * Returns an iterator that gives the current value, and then a value after each change.
   *
   * Nothing is queued, so a slow reader skips to the newest value. After `close`, the reader still gets the
   * last value. Then the iteration ends, or throws the error that was given to `close`.
   *
   * Cancel safety: an abort rejects the waiting `next`. Neither an abort nor a `break` affects the watch.
   *
   * @example
   * ```ts
   * import { Watch } from 'millrace';
   *
   * const percent = new Watch(0);
   * for await (const value of percent.values()) {
   *   console.log(value);
   *   if (value > 0) continue;
   *   for (const next of [30, 60, 100]) percent.set(next);
   *   percent.close();
   * }
   * // → 0
   * // → 100
   * ```
   */
  values(options?: SignalOptions): AsyncIterableIterator<T>;
}

interface Change<T> {
  readonly value: T;
  readonly version: number;
}

/** The payload of a waiter: what an `until` or an iterator's `next` does about a change, and about the close. */
interface ChangeHandler<T> {
  changed(waiter: Waiter, change: Change<T>): void;
  closed(waiter: Waiter): void;
}

/**
 * A value that others can follow, such as a connection's status or the state of an actor.
 *
 * A watch keeps only its newest value, so `set` never waits for a reader. If every reader must get every item,
 * use a {@link Broadcast}.
 *
 * @example
 * ```ts
 * import { Watch } from 'millrace';
 *
 * const online = new Watch(0);
 * using subscription = online.subscribe((count) => console.log(count));
 * online.set(online.get() + 1); // → 1
 * online.set(1);
 * online.set(2); // → 2
 * ```
 */
export class Watch<T> implements Watchable<T> {
  readonly #resource: Resource;
  readonly #equals: (current: T, next: T) => boolean;
  readonly #onError: ErrorHandler | undefined;
  /** `since` is the version that was current when the listener subscribed. */
  readonly #subscriptions = new Set<{ readonly listener: (value: T) => unknown; readonly since: number }>();
  readonly #waiters = new WaitQueue<ChangeHandler<T>>();
  /** The changes that have yet to be delivered. */
  readonly #changes = new Ring<Change<T>>();
  #current: Change<T>;
  #isDelivering = false;
  #isClosed = false;
  #failure: Failure | undefined;

  /** Creates a watch that holds `value`. */
  constructor(value: T, options?: WatchOptions<T>) {
    warnOfMistakes('new Watch', options, 'equals onError name');
    this.#resource = {
      label: labelOf(nameIn(options), 'Watch'),
      describe: () => `${this.#waiters.size} waiting for a change`,
    };
    this.#equals = checkCallback('equals', options?.equals) ?? Object.is;
    this.#onError = checkCallback('onError', options?.onError);
    this.#current = { value, version: 0 };
  }

  static {
    tag(this, 'Watch');
  }

  /** {@inheritDoc Watchable.get} */
  readonly get = (): T => this.#current.value;

  /** {@inheritDoc Watchable.subscribe} */
  readonly subscribe = (listener: (value: T) => unknown): (() => void) & Disposable => {
    const subscription = { listener: checkFunction('listener', listener), since: this.#current.version };
    if (!this.#isClosed) this.#subscriptions.add(subscription);
    const unsubscribe = (): void => void this.#subscriptions.delete(subscription);
    return Object.assign(unsubscribe, { [Symbol.dispose]: unsubscribe });
  };

  /**
   * Replaces the value, and calls the listeners before it returns. It does nothing if the value is equal to
   * the current one, so to change an object, set a new object.
   *
   * A listener may call `set` too. That call changes the value at once, but the listeners hear of the change
   * only after they have all heard of the one before. So every listener sees the same values in the same order.
   *
   * @throws A {@link ChannelClosedError} if the watch is closed.
   */
  set(value: T): void {
    if (this.#isClosed) throw closedError(this.#resource, 'set', this.#failure);
    const equals = this.#equals;
    if (equals(this.#current.value, value)) return;
    this.#current = { value, version: this.#current.version + 1 };
    this.#changes.push(this.#current);
    this.#deliver();
  }

  /** With a type guard as the predicate, the result has the narrower type. */
  until<S extends T>(predicate: (value: T) => value is S, options?: WaitOptions): Promise<S>;
  /**
   * Waits for a value for which `predicate` is truthy, and resolves with it. See {@link Watchable.until}.
   *
   * Cancel safety: a call that is rejected leaves nothing behind, and `predicate` is not called again.
   */
  until(predicate: (value: T) => unknown, options?: WaitOptions): Promise<T>;
  until(predicate: (value: T) => unknown, options?: WaitOptions): Promise<T> {
    warnIfDiagnosing('Watch.until', options, 'signal timeout');
    const resource = this.#resource;
    const { value, version: since } = this.#current;
    try {
      checkFunction('predicate', predicate);
      checkMayStart(options);
      if (matches(predicate, value)) return resolved(resource, 'until', value);
      // The predicate is the user's code, and may have aborted the signal.
      throwIfAborted(options?.signal);
      if (this.#isClosed) throw closedError(resource, 'until', this.#failure);
    } catch (error) {
      return rejected(resource, 'until', error);
    }
    const caller = captureContext();
    const follower: ChangeHandler<T> = {
      changed(waiter, change) {
        if (change.version <= since) return;
        try {
          if (caller.runInAsyncScope(matches<T>, undefined, predicate, change.value))
            waiter.grant(change.value);
        } catch (error) {
          waiter.fail(error);
        }
      },
      closed: (waiter) => waiter.fail(closedError(resource, 'until', this.#failure)),
    };
    return this.#waiters.park(resource, 'until', follower, options);
  }

  /**
   * Iterates over the current value and the later ones. A slow reader skips to the newest. See
   * {@link Watchable.values}.
   *
   * Cancel safety: an abort or a `break` ends only this iteration.
   */
  values(options?: SignalOptions): AsyncIterableIterator<T> {
    warnIfDiagnosing('Watch.values', options, 'signal');
    checkWaitOptions(options);
    const resource = this.#resource;
    const signal = options?.signal;
    // There are several waiters only if the reader does not await each `next()`. They end in order.
    const waiters = new Ring<Waiter<ChangeHandler<T>>>();
    let lastRead = -1;
    let hasReturned = false;
    const read = ({ value, version }: Change<T>): IteratorResult<T> => {
      lastRead = version;
      return { value, done: false };
    };
    const follower: ChangeHandler<T> = {
      changed(waiter, change) {
        if (change.version > lastRead) waiter.grant(read(change));
      },
      closed: (waiter) => (this.#failure ? waiter.fail(this.#failure.error) : waiter.grant(ENDED)),
    };
    const iterator: AsyncIterableIterator<T> = {
      next: () => {
        if (hasReturned) return resolved(resource, 'values', ENDED);
        if (signal?.aborted) return rejected(resource, 'values', reasonOf(signal));
        while (waiters.size > 0 && !waiters.at(0).pending) waiters.shift();
        if (waiters.size === 0 && this.#current.version > lastRead) {
          return resolved(resource, 'values', read(this.#current));
        }
        const waiter = new Waiter(resource, 'values', follower).join(this.#waiters);
        waiters.push(waiter);
        const result = waiter.wait<IteratorResult<T>>(signal && { signal });
        // On a closed watch, this ends the wait that has just begun.
        if (this.#isClosed) this.#deliver();
        return result;
      },
      return: () => {
        hasReturned = true;
        for (const waiter of waiters.drain()) waiter.grant(ENDED);
        return resolved(resource, 'values', ENDED);
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  }

  /** Calls {@link Watch.values} with no signal, so that you can use the watch in `for await`. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    return this.values();
  }

  /**
   * Says that the value will not change again, and removes the listeners.
   *
   * A waiting `until` rejects with a {@link ChannelClosedError}, whose `cause` is `error` if you pass one. Each
   * iterator still gets the last value. Then it ends, or throws `error`.
   *
   * @returns `true` if this call closed the watch, or `false` if it was already closed.
   */
  close(error?: unknown): boolean {
    if (this.#isClosed) return false;
    this.#isClosed = true;
    if (error !== undefined) this.#failure = { error };
    this.#deliver();
    return true;
  }

  /** Returns a snapshot of the listeners and the waiting callers. */
  stats(): WatchStats {
    return { subscribers: this.#subscriptions.size, waiting: this.#waiters.size, closed: this.#isClosed };
  }

  /** Delivers the changes, and then the close. This is no `DrainLoop`, because a listener may never be put off. */
  #deliver(): void {
    if (this.#isDelivering) return;
    this.#isDelivering = true;
    // The user's errors are caught further in. But a long chain of watches that set one another can overflow the stack.
    try {
      while (this.#changes.size > 0) this.#deliverChange(this.#changes.shift());
    } finally {
      this.#isDelivering = false;
    }
    if (!this.#isClosed) return;
    this.#subscriptions.clear();
    for (const waiter of nodesOf(this.#waiters)) waiter.payload.closed(waiter);
  }

  #deliverChange(change: Change<T>): void {
    for (const { listener, since } of this.#subscriptions) {
      if (change.version > since) notify(listener, change.value, this.#onError);
    }
    if (this.#waiters.size === 0) return;
    for (const waiter of nodesOf(this.#waiters)) {
      if (waiter.pending) waiter.payload.changed(waiter, change);
    }
  }
}

/** A promise is truthy, so an async predicate would match every value. We refuse it instead. */
function matches<T>(predicate: (value: T) => unknown, value: T): boolean {
  const verdict = predicate(value);
  if (!isPromise(verdict)) return Boolean(verdict);
  toPromise(verdict).catch(ignore);
  throw new TypeError('predicate must be synchronous, got a promise from it');
}
