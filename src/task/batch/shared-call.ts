// A function that runs for many callers.
import { Context } from '../../core/run/context.js';
import { abortWith, newController } from '../../core/signal/controller.js';
import { reasonOf } from '../../core/failure.js';
import { keepAlive, linkWeakly } from '../../core/signal/link.js';
import type { List } from '../../core/collections/list.js';
import { signalOf, type Waiter } from '../../core/wait/waiter.js';

/**
 * The function has returned, and the callers in `groups` are about to get its result. Its signal, whenever it is first read,
 * aborts from now on once all of theirs have, since each of them may be using what it left open.
 */
export function followCallers<G>(
  context: Context,
  groups: readonly G[],
  callersOf: (group: G) => List<Waiter>,
): void {
  const signals: AbortSignal[] = [];
  for (const group of groups) {
    for (let waiter = callersOf(group).first; waiter !== undefined; waiter = waiter.next) {
      const signal = signalOf(waiter);
      if (signal === undefined) return;
      signals.push(signal);
    }
  }
  if (signals.length > 0) Context.follow(context, () => allOf([...new Set(signals)]));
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
