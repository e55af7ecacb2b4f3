import type { Resource } from '../../core/wait/resource.js';
import { watchCancellation, type Waiter } from '../../core/wait/waiter.js';

/** The callers' signals that a thread's finished calls still follow, by the id of the call. */
export class Followed {
  readonly #guards = new Map<number, Waiter>();
  readonly #onAbort: (id: number, reason: unknown) => void;

  constructor(onAbort: (id: number, reason: unknown) => void) {
    this.#onAbort = onAbort;
  }

  has(id: number): boolean {
    return this.#guards.size > 0 && this.#guards.has(id);
  }

  add(id: number, owner: Resource, signal: AbortSignal): void {
    const pass = (reason: unknown): void => {
      this.#guards.delete(id);
      this.#onAbort(id, reason);
    };
    if (signal.aborted) pass(signal.reason);
    else this.#guards.set(id, watchCancellation(owner, { signal }, pass));
  }

  delete(id: number): void {
    this.#guards.get(id)?.discard();
    this.#guards.delete(id);
  }

  clear(): void {
    for (const id of this.#guards.keys()) this.delete(id);
  }
}
