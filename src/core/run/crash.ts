// A scope fails when an actor that it owns stops because of a crash. Scopes are in a lower layer than actors, so they
// learn of the crash through this file.
import { type ErrorHandler, ignore } from '../failure.js';
import { queueOf } from '../wait/promise-queue.js';
import type { Resource } from '../wait/resource.js';
import { internalWaiter, type Waiter } from '../wait/waiter.js';

/** An actor's ref has its `completion` under this key. The symbol is global, so two copies of millrace agree on it. */
export const COMPLETION: unique symbol = Symbol.for('millrace.completion');

/** If `value` is an actor's ref, this calls `onCrash` when the actor's completion rejects. Discard the result to stop. */
export function watchCrash(resource: Resource, value: unknown, onCrash: ErrorHandler): Waiter | undefined {
  const completion = (value as { [COMPLETION]?: Promise<void> } | undefined)?.[COMPLETION];
  return completion && internalWaiter(resource, '', undefined, ignore, onCrash).join(queueOf(completion));
}
