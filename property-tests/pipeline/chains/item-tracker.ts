import { nameOf, partsOf } from './model.js';
import type { Script } from '../../support/invariant-runner.js';

/** Every item that has been made, and what became of it. Names are unique within a run. */
export class Ledger {
  readonly #open = new Set<string>();
  readonly #fates = new Map<string, string>();
  readonly #inDoubt = new Set<string>();
  readonly #script: Script;
  /** Set for `latest`, whose tuples repeat items. Only the first tuple to be closed answers for one. */
  repeated: Set<unknown> | undefined;

  constructor(script: Script) {
    this.#script = script;
  }

  get inFlight() {
    return this.#open.size;
  }

  get lost() {
    return [...this.#open].filter((name) => !this.#inDoubt.has(name));
  }

  open<T>(item: T) {
    this.#open.add(nameOf(item));
    return item;
  }

  close(item: unknown, fate: string) {
    for (const part of partsOf(item)) {
      if (Array.isArray(item) && this.repeated?.has(part)) continue;
      if (Array.isArray(item)) this.repeated?.add(part);
      const name = nameOf(part);
      this.#script.expect(
        this.#open.delete(name),
        `"${name}" was ${this.#fates.get(name) ?? 'never made'}, and then ${fate}`,
      );
      this.#fates.set(name, fate);
    }
  }

  /** From a failed attempt until its retry is decided, an exit may count the item as failed or as dropped. */
  doubt(item: unknown, inDoubt: boolean) {
    for (const part of partsOf(item)) this.#inDoubt[inDoubt ? 'add' : 'delete'](nameOf(part));
  }
}
