import type { Resource } from '../../core/wait/resource.js';
import { watchCancellation, type Waiter } from '../../core/wait/waiter.js';

/**
 * A method may go on using its signal after it has returned, for example in a stream that it left open. This class
 * watches the caller's signal for each such call, so that an abort can still be forwarded to the thread.
 */
export class ForwardedSignals {
  readonly #watchers = new Map<number, Waiter>();
  readonly #onAbort: (id: number, reason: unknown) => void;

  constructor(onAbort: (id: number, reason: unknown) => void) {
    this.#onAbort = onAbort;
  }

  has(id: number): boolean {
    return this.#watchers.size > 0 && this.#watchers.has(id);
  }

  add(id: number, resource: Resource, signal: AbortSignal): void {
    const pass = (reason: unknown): void => {
      this.#watchers.delete(id);
      this.#onAbort(id, reason);
    };
    if (signal.aborted) pass(signal.reason);
    else this.#watchers.set(id, watchCancellation(resource, { signal }, pass));
  }

  delete(id: number): void {
    this.#watchers.get(id)?.discard();
    this.#watchers.delete(id);
  }

  clear(): void {
    for (const id of this.#watchers.keys()) this.delete(id);
  }
}
