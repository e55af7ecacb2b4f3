// A scope or an actor may own things that can stop by themselves, such as actors and queues. The owner has to learn of
// that: it forgets a child that has stopped, and it fails with a child that has crashed. Scopes are in a lower layer
// than actors, so this file knows a child only by its symbols and its tag, which another copy of millrace shares.
import type { ErrorHandler } from '../failure.js';
import { queueOf } from '../wait/promise-queue.js';
import type { Resource } from '../wait/resource.js';
import { internalWaiter } from '../wait/waiter.js';

/** An actor's ref has its `completion` under this key. */
export const COMPLETION: unique symbol = Symbol.for('millrace.completion');
/**
 * The `completion` of a ref to one key of an ActorMap is that of the whole map. So such a ref has a second promise
 * under this key, which resolves once the key has been stopped through that ref.
 */
export const KEY_STOPPED: unique symbol = Symbol.for('millrace.keyStopped');

type MaybeRef = { [COMPLETION]?: Promise<void>; [KEY_STOPPED]?: Promise<void> } | undefined;

const STOPPABLE_TAGS = new Set<unknown>([
  'ActiveObject',
  'ActorMap',
  'Batcher',
  'Debouncer',
  'Pool',
  'TaskQueue',
]);

/** Whether `value` is an instance of one of our classes that have `stop` and `completion`. */
export function isStoppableInstance(value: unknown): value is { readonly completion: Promise<void> } {
  return STOPPABLE_TAGS.has((value as { [Symbol.toStringTag]?: unknown } | undefined)?.[Symbol.toStringTag]);
}

/** The `completion` of `value`, if `value` is an actor's ref. */
export function completionOfRef(value: unknown): Promise<void> | undefined {
  return (value as MaybeRef)?.[COMPLETION];
}

/**
 * Calls `onStopped` when `child` has stopped, or `onFailed` when its `completion` rejects. At most one of them is called,
 * once. Returns a function that stops watching.
 */
export function watchChild(
  owner: Resource,
  child: unknown,
  completion: Promise<void>,
  onStopped: () => void,
  onFailed: ErrorHandler,
): () => void {
  const stopWatching = (): void => {
    for (const waiter of waiters) waiter.discard();
  };
  const stopped = (): void => {
    stopWatching();
    onStopped();
  };
  const failed = (error: unknown): void => {
    stopWatching();
    onFailed(error);
  };
  const waiters = [completion, (child as MaybeRef)?.[KEY_STOPPED]]
    .filter((promise) => promise !== undefined)
    .map((promise) => internalWaiter(owner, '', undefined, stopped, failed).join(queueOf(promise)));
  return stopWatching;
}
