// A function that runs for many callers.
import { Context } from '../core/context.js';
import { abortWith, newController } from '../core/controller.js';
import { reasonOf } from '../core/failure.js';
import { keepAlive, linkWeakly } from '../core/link.js';
import { nodesOf } from '../core/list.js';
import type { WaitQueue } from '../core/wait-queue.js';
import { signalOf } from '../core/waiter.js';

/**
 * The function has returned, and `callers` are about to get its result. If it has read its signal,
 * that aborts from now on once all of theirs have, since each of them may be using what it left open.
 */
export function followCallers(context: Context, callers: readonly WaitQueue<unknown>[]): void {
  if (!Context.isLent(context)) return;
  const signals = new Set(callers.flatMap((queue) => nodesOf(queue).map(signalOf)));
  if (signals.size > 0 && !signals.has(undefined))
    Context.follow(context, allOf([...signals] as AbortSignal[]));
}

function allOf(signals: readonly AbortSignal[]): AbortSignal {
  if (signals.length === 1) return signals[0] as AbortSignal;
  const all = newController();
  let left = signals.length;
  const followers = signals.map((signal) => {
    const follower = newController();
    follower.signal.addEventListener(
      'abort',
      () => --left === 0 && abortWith(all, reasonOf(follower.signal)),
    );
    linkWeakly(follower, signal);
    return follower.signal;
  });
  keepAlive(all.signal, followers);
  return all.signal;
}
