import { checkFunction, labelOf, nameIn, plural } from '../core/arguments.js';
import { fresh, resolvedLater } from '../core/breath.js';
import type { NameOptions } from '../core/options.js';
import { tag } from '../core/tag.js';

/** An event whose emitter waits for its handlers. */
export class AsyncEmitter<T = void> {
  readonly #label: string;
  /** Boxed, so that one function can be subscribed twice. */
  readonly #subscriptions = new Set<{ readonly handler: (value: T) => unknown }>();

  constructor(options?: NameOptions) {
    this.#label = labelOf(nameIn(options), 'AsyncEmitter');
  }

  static {
    tag(this, 'AsyncEmitter');
  }

  /** Subscribes `handler` to later emits. Once the result is disposed, it is never called again. */
  on(handler: (value: T) => unknown): Disposable {
    const subscription = { handler: checkFunction('handler', handler) };
    this.#subscriptions.add(subscription);
    return { [Symbol.dispose]: () => void this.#subscriptions.delete(subscription) };
  }

  /**
   * Awaits each handler in turn, in order of subscription. All run even if some throw, and it then rejects with
   * one `AggregateError`. Separate emits are not queued behind each other.
   */
  async emit(value: T): Promise<void> {
    const errors: unknown[] = [];
    for (const subscription of Array.from(this.#subscriptions)) {
      const { handler } = subscription;
      try {
        if (this.#subscriptions.has(subscription)) await handler(value);
      } catch (error) {
        errors.push(error);
      }
    }
    const owner = { label: this.#label };
    if (!fresh(owner)) await resolvedLater(owner, 'emit', undefined);
    if (errors.length > 0)
      throw new AggregateError(errors, `${plural(errors.length, 'handler')} of ${this.#label} failed`);
  }
}
