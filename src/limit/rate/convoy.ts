// Lanes that share two limiters would all change lines each time the oldest of them does. As a convoy they move as one.
// Invariants:
// - Only its leader, which is its oldest lane, stands in a line.
// - That line is of a limiter which they all need, so each of them would be waiting for the leader anyway.
import { Heap } from '../../core/collections/heap.js';
import type { LimiterState } from './limiter-state.js';
import { type Cost, firstOf, keyOf } from './cost.js';
import type { RateRequest, Lane } from './scheduler.js';

export interface Convoy {
  /** The limiters that all its lanes need. The weights mean nothing. */
  readonly shared: Cost;
  readonly behind: Heap<Lane>;
  leader: Lane;
}

export function needs(cost: Cost, budget: LimiterState): boolean {
  return cost.some((part) => part.budget === budget);
}

/** The convoy for a lane that has left the line of `from` to stand behind `ahead`. It leads one that is new. */
export function convoyFor(lane: Lane, from: LimiterState, ahead: Lane): Convoy | undefined {
  const { cost } = lane.claims.first as RateRequest;
  let shared = cost.filter(({ budget }) => needs((ahead.claims.first as RateRequest).cost, budget));
  if (shared.length === 1) {
    // It can still travel with those that come the same way.
    if (from.line.size === 0) return undefined;
    shared = cost.filter(({ budget }) => budget === from || budget === ahead.standsAt);
  }
  const convoys = (firstOf(shared).convoys ??= new Map<string, Convoy>());
  const key = keyOf(shared);
  if (!convoys.has(key))
    convoys.set(key, { shared, behind: new Heap((a, b) => a.age < b.age), leader: lane });
  return convoys.get(key);
}

/** Gives the lane that leads in its place, if any. */
export function leaveConvoy(lane: Lane): Lane | undefined {
  const { convoy } = lane;
  if (convoy === undefined) return undefined;
  lane.convoy = undefined;
  if (convoy.leader !== lane) {
    convoy.behind.remove(lane);
    return undefined;
  }
  const next = convoy.behind.first;
  if (next === undefined) return void firstOf(convoy.shared).convoys?.delete(keyOf(convoy.shared));
  convoy.behind.remove(next);
  return (convoy.leader = next);
}
