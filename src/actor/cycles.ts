// Actors may own one another, and then each one's end would wait for the other's.
import type { Shutdown } from '../core/run/shutdown.js';
import { innerRef } from './ref.js';

/** An actor or a map, as far as its stop goes. */
export interface Stopping {
  readonly shutdown: Shutdown;
  /** The others that its abort reaches. */
  owned(): (Stopping | undefined)[];
  /** The others that its stop waits for now, or is bound to. */
  awaited(): (Stopping | undefined)[];
  /** Whether it is part of a map or of another actor, whose stop waits for it. */
  readonly enclosed?: boolean;
}

/** What is behind each `ActorMap`. */
export const registries = /* @__PURE__ */ new WeakMap<object, Stopping>();

/** What disposing `resource` would stop. */
export function stoppedBy(resource: object): Stopping | undefined {
  return registries.get(resource) ?? innerRef(resource)?.current();
}

const waitedFor = /* @__PURE__ */ new WeakSet<Stopping>();

/** `owner` is about to wait for `child`'s stop. Gives true if that in turn waits for `owner`. */
export function closesCycle(owner: Stopping, child: Stopping): boolean {
  waitedFor.add(child);
  // Saves a walk for each level of a deep tree that is stopped from its leaves.
  if (!waitedFor.has(owner) && !owner.enclosed) return false;
  const reached = new Set([child]);
  for (const one of reached) {
    if (one === owner) return true;
    for (const next of one.awaited()) if (next !== undefined) reached.add(next);
  }
  return false;
}
