// Links the signal of a function that served many callers to the signals of those callers, once it has returned.
import type { List } from '../../core/collections/list.js';
import { reasonOf } from '../../core/failure.js';
import { Context } from '../../core/run/context.js';
import { abortWith, newController } from '../../core/signal/controller.js';
import { keepAlive, linkWeakly } from '../../core/signal/link.js';
import { signalOf, type Waiter } from '../../core/wait/waiter.js';

/**
 * Call this when the function has returned, just before the callers in `groups` get its result. The function may have
 * left something open, such as a stream, and any of the callers may be using it. So from now on the function's signal
 * aborts only once the signals of all those callers have aborted. If a caller has no signal, that never happens.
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
  if (signals.length > 0) Context.setParent(context, () => allOf([...new Set(signals)]));
}

/**
 * A signal that aborts once all of `signals` have aborted. A caller's signal may live for ever, and a listener on it
 * would keep the result alive for as long. So we listen to a follower of each signal, which that signal holds weakly.
 */
function allOf(signals: readonly AbortSignal[]): AbortSignal {
  if (signals.length === 1) return signals[0] as AbortSignal;
  const all = newController();
  let remaining = signals.length;
  const followers = signals.map((signal) => {
    const follower = newController();
    follower.signal.addEventListener('abort', () => {
      remaining--;
      if (remaining === 0) abortWith(all, reasonOf(follower.signal));
    });
    linkWeakly(follower, signal);
    return follower.signal;
  });
  keepAlive(all.signal, followers);
  return all.signal;
}
