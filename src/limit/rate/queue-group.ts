// An optimisation for many request queues that share two or more limiters.
//
// Suppose that each of 1,000 users has a limiter of their own, and that every call also needs the shared limiters
// `requests` and `tokens`. That makes 1,000 queues. Whenever the oldest queue moves from the wait list of `requests`
// to that of `tokens`, all the others are now waiting for `tokens` too, and would move after it one by one. So we put
// such queues in a group, and move only the oldest. Without groups, that program costs 2.5 times as much.
//
// Invariants:
// - The leader is the oldest queue of its group, and the only one that is on a wait list.
// - That wait list belongs to a limiter which the whole group needs. So each follower would have had to wait behind
//   the leader anyway, and loses nothing by being on no wait list.
import { Heap } from '../../core/collections/heap.js';
import { firstLimiterOf, keyOf, needsLimiter } from './cost.js';
import type { LimiterState } from './limiter-state.js';
import { isOlder, type QueueGroup, type RequestQueue } from './request.js';

/**
 * `queue` has left the wait list of `from`, and has to wait behind the older queue `ahead` at another limiter.
 * Returns the group that `queue` should join, if any. If the group is new, `queue` is already its leader.
 */
export function groupFor(
  queue: RequestQueue,
  from: LimiterState,
  ahead: RequestQueue,
): QueueGroup | undefined {
  const { cost } = queue.head;
  let shared = cost.filter((part) => needsLimiter(ahead.head.cost, part.limiter));
  if (shared.length === 1) {
    // The two queues share only one limiter, so they will not move together. But the queues that `queue` has left
    // behind may make the same move, and those can form a group with it.
    if (from.waitList.size === 0) return undefined;
    shared = cost.filter((part) => part.limiter === from || part.limiter === ahead.waitsAt);
  }
  const limiter = firstLimiterOf(shared);
  const key = keyOf(shared);
  limiter.groups ??= new Map();
  let group = limiter.groups.get(key);
  if (group === undefined) {
    group = { shared, leader: queue, followers: new Heap<RequestQueue>(isOlder) };
    limiter.groups.set(key, group);
  }
  return group;
}

/** Takes `queue` out of its group, if it has one. If that gives the group a new leader, returns the new leader. */
export function removeFromGroup(queue: RequestQueue): RequestQueue | undefined {
  const { group } = queue;
  if (group === undefined) return undefined;
  queue.group = undefined;
  if (group.leader !== queue) {
    group.followers.remove(queue);
    return undefined;
  }
  const successor = group.followers.first;
  if (successor === undefined) {
    firstLimiterOf(group.shared).groups?.delete(keyOf(group.shared));
  } else {
    group.followers.remove(successor);
    group.leader = successor;
  }
  return successor;
}
