import { checkFunction, labelOf, nameIn, plural } from '../core/arguments.js';
import { warnIfDiagnosing, warnOfMistakes } from '../core/mistakes.js';
import { type NameOptions, throwIfAborted, type WaitOptions } from '../core/options.js';
import { internalSignal, type TaskContext } from '../core/run/context.js';
import { tag } from '../core/tag.js';
import { abandonable } from '../time/abandon.js';

/**
 * An event with a list of handlers, whose `emit` waits for every handler to finish.
 *
 * Nothing is buffered. If each consumer should read at its own pace, use a {@link Broadcast}.
 *
 * @example
 * ```ts
 * import { AsyncEmitter, sleep } from 'millrace';
 *
 * const saved = new AsyncEmitter<string>();
 * using subscription = saved.on(async (file) => {
 *   await sleep(10);
 *   console.log('indexed', file);
 * });
 *
 * await saved.emit('a.txt'); // → indexed a.txt
 * console.log('done'); // → done
 * ```
 */
export class AsyncEmitter<T = void> {
  readonly #label: string;
  /** Each handler is wrapped in an object, so that the same function can be subscribed twice. */
  readonly #subscriptions = new Set<{ readonly handler: (value: T) => unknown }>();

  /** Creates an emitter with no handlers. */
  constructor(options?: NameOptions) {
    warnOfMistakes('new AsyncEmitter', options, 'name');
    this.#label = labelOf(nameIn(options), 'AsyncEmitter');
  }

  static {
    tag(this, 'AsyncEmitter');
  }

  /**
   * Adds a handler, which every later `emit` calls. A function that is added twice is called twice.
   *
   * @returns A subscription. Dispose it to remove the handler, which is then not called again, even by an
   * `emit` that is in progress.
   */
  on(handler: (value: T) => unknown): Disposable {
    const subscription = { handler: checkFunction('handler', handler) };
    this.#subscriptions.add(subscription);
    return { [Symbol.dispose]: () => void this.#subscriptions.delete(subscription) };
  }

  /**
   * Calls the handlers one at a time, in the order in which they were added, and awaits each one.
   *
   * If a handler throws, the remaining handlers still run. Separate calls of `emit` do not wait for each
   * other, so a handler can be running for two values at once.
   *
   * Cancel safety: an abort or a timeout rejects the call at once. A handler that is running is not
   * interrupted, but the handlers after it are not called. Any errors of the handlers are then discarded.
   *
   * @throws An `AggregateError` with the errors of all the handlers that failed.
   *
   * @example
   * ```ts
   * import { AsyncEmitter } from 'millrace';
   *
   * const closing = new AsyncEmitter();
   * closing.on(() => Promise.reject('flush failed'));
   * closing.on(() => console.log('socket closed')); // → socket closed
   *
   * await closing.emit().catch((error) => console.log(error.errors)); // → [ 'flush failed' ]
   * ```
   */
  emit(value: T, options?: WaitOptions): Promise<void> {
    warnIfDiagnosing('AsyncEmitter.emit', options, 'signal timeout');
    const canBeCancelled = options !== undefined;
    const callHandlers = (context: TaskContext): Promise<void> =>
      this.#callHandlers(value, canBeCancelled ? internalSignal(context) : undefined);
    return abandonable(`emit on ${this.#label}`, callHandlers, () => options);
  }

  async #callHandlers(value: T, signal: AbortSignal | undefined): Promise<void> {
    const errors: unknown[] = [];
    for (const subscription of Array.from(this.#subscriptions)) {
      throwIfAborted(signal);
      const { handler } = subscription;
      try {
        if (this.#subscriptions.has(subscription)) await handler(value);
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) {
      throw new AggregateError(errors, `${plural(errors.length, 'handler')} of ${this.#label} failed`);
    }
  }
}
