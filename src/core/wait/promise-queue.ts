// A `then` cannot be undone, so all the waits on one promise share one, and leave nothing on a long-lived promise.
import { NOBODY } from '../platform/async-context.js';
import { WaitQueue } from './wait-queue.js';

const queues = new WeakMap<PromiseLike<unknown>, WaitQueue>();

/** The queue whose waiters end as `promise` does. */
export function queueOf(promise: PromiseLike<unknown>): WaitQueue {
  const existing = queues.get(promise);
  if (existing !== undefined) return existing;
  const queue = new WaitQueue();
  queues.set(promise, queue);
  // A lazy thenable starts its work here, in its caller's context.
  NOBODY.runInAsyncScope(serve, undefined, queue, promise, Promise.resolve(promise));
  return queue;
}

function serve(queue: WaitQueue, key: PromiseLike<unknown>, promise: Promise<unknown>): void {
  promise.then(
    (value) => queues.delete(key) && queue.grantAll(value),
    (error: unknown) => queues.delete(key) && queue.failAll(() => error),
  );
}
