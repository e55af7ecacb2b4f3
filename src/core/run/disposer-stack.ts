import { checkFunction, wrongType } from '../arguments.js';
import { List, nodesOf } from '../collections/list.js';
import type { ErrorHandler } from '../failure.js';
import { dispose, isDisposable } from './dispose.js';

/** One value's place in a `DisposerStack`. */
export interface DisposerEntry {
  previous: DisposerEntry | undefined;
  next: DisposerEntry | undefined;
  isRemoved: boolean;
  readonly value: unknown;
}

/**
 * What an owner has to dispose at its end. The last thing to be added is disposed first, since it may use the earlier ones.
 * Unlike the platform's `AsyncDisposableStack`, it exists on Node 20, it reports each failure by itself, and a value
 * that has ended early can be removed.
 */
export class DisposerStack {
  readonly #entries = new List<DisposerEntry>();

  get size(): number {
    return this.#entries.size;
  }

  /** The values, oldest first. A value is included until its disposal has finished. */
  values(): unknown[] {
    return nodesOf(this.#entries).map(({ value }) => value);
  }

  /** Throws a `TypeError` if `value` is not disposable. */
  push(value: unknown): DisposerEntry {
    if (!isDisposable(value)) throw wrongType('resource', 'disposable', value);
    const entry = { previous: undefined, next: undefined, isRemoved: false, value };
    this.#entries.push(entry);
    return entry;
  }

  /** Forgets a value without disposing it. This does nothing if the value is gone already. */
  remove(entry: DisposerEntry): void {
    if (!entry.isRemoved) this.#entries.remove(entry);
    entry.isRemoved = true;
  }

  /** Adds a function that is called, and awaited, where a value would be disposed. Throws a `TypeError` for anything else. */
  defer(cleanup: () => unknown): void {
    checkFunction('cleanup', cleanup);
    this.push({ [Symbol.asyncDispose]: () => cleanup() });
  }

  /**
   * Disposes the values one at a time, including any that are added meanwhile. A failure goes to `onError`, and the
   * remaining values are still disposed. `onDone` is called as soon as the stack is empty, so nothing can be added
   * between the last disposal and that call.
   */
  async disposeAll(onError: ErrorHandler, onDone: () => void, disposeOne = dispose): Promise<void> {
    for (let entry = this.#entries.last; entry !== undefined; entry = this.#entries.last) {
      await disposeOne(entry.value).catch(onError);
      this.remove(entry);
    }
    onDone();
  }
}
