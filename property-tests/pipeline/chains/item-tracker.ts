// Records every item that a run makes, and what became of the item. An item is open until a function, the consumer or
// `onDrop` closes it. An item that is closed twice is a fault, and an item that stays open was lost.
import { nameOf, partsOf } from './model.js';
import type { InvariantRunner } from '../../support/invariant-runner.js';

/** Items are identified by their names, which are unique within a run. */
export class ItemTracker {
  readonly #open = new Set<string>();
  readonly #outcomes = new Map<string, string>();
  readonly #retryPending = new Set<string>();
  readonly #runner: InvariantRunner;
  /** Set for `latest`, whose tuples repeat items. Only the first tuple that is closed closes such an item. */
  repeated: Set<unknown> | undefined;

  constructor(runner: InvariantRunner) {
    this.#runner = runner;
  }

  get inFlight() {
    return this.#open.size;
  }

  get lost() {
    return [...this.#open].filter((name) => !this.#retryPending.has(name));
  }

  open<T>(item: T) {
    this.#open.add(nameOf(item));
    return item;
  }

  close(item: unknown, outcome: string) {
    for (const part of partsOf(item)) {
      if (Array.isArray(item) && this.repeated?.has(part)) continue;
      if (Array.isArray(item)) this.repeated?.add(part);
      const name = nameOf(part);
      this.#runner.expect(
        this.#open.delete(name),
        `"${name}" was ${this.#outcomes.get(name) ?? 'never made'}, and then ${outcome}`,
      );
      this.#outcomes.set(name, outcome);
    }
  }

  /** From a failed attempt until its retry is decided, an exit may count the item as failed or as dropped. */
  setRetryPending(item: unknown, isPending: boolean) {
    for (const part of partsOf(item)) this.#retryPending[isPending ? 'add' : 'delete'](nameOf(part));
  }
}
