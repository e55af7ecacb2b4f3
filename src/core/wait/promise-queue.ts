// Lets a caller wait for a promise, and give up.
//
// A callback cannot be removed from a promise. If each caller attached its own, a long-lived promise would keep a
// callback for every caller that ever gave up. So we attach one callback to each promise, and the callers wait in a
// queue, which they can leave.
import { NOBODY } from '../platform/async-context.js';
import { toPromise } from '../thenable.js';
import { WaitQueue } from './wait-queue.js';

const queues = new WeakMap<PromiseLike<unknown>, WaitQueue>();

/** The queue whose waiters are granted the value of `thenable`, or are failed with its error. */
export function queueOf(thenable: PromiseLike<unknown>): WaitQueue {
  const existing = queues.get(thenable);
  if (existing !== undefined) return existing;
  const queue = new WaitQueue();
  queues.set(thenable, queue);
  // Some thenables start their work only when `then` is called, and that work should see the caller's async context.
  // Our own callback is attached outside that context, because it would keep the first caller's store alive.
  const promise = toPromise(thenable);
  NOBODY.runInAsyncScope(subscribe, undefined, queue, thenable, promise);
  return queue;
}

function subscribe(queue: WaitQueue, key: PromiseLike<unknown>, promise: Promise<unknown>): void {
  promise.then(
    (value) => {
      queues.delete(key);
      queue.grantAll(value);
    },
    (error: unknown) => {
      queues.delete(key);
      queue.failAll(() => error);
    },
  );
}
