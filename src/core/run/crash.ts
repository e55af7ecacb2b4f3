// How an owner hears that an actor has given up.
import { type ErrorHandler, ignore } from '../failure.js';
import { queueOf } from '../wait/promise-queue.js';
import type { Resource } from '../wait/resource.js';
import { internalWaiter, type Waiter } from '../wait/waiter.js';

/** Under this key an actor's ref gives its completion. It is registered, so that two copies of millrace agree on it. */
export const COMPLETION: unique symbol = Symbol.for('millrace.completion');

/** If `value` is an actor's ref, calls back when its completion rejects, until the result is discarded. */
export function watchCrash(resource: Resource, value: unknown, onCrash: ErrorHandler): Waiter | undefined {
  const completion = (value as { [COMPLETION]?: Promise<void> } | undefined)?.[COMPLETION];
  return completion && internalWaiter(resource, '', undefined, ignore, onCrash).join(queueOf(completion));
}
