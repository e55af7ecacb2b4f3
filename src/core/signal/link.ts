// Makes the signal that a function was given go on following its caller's signal after the call is over, so that an
// abort still stops what the function left open. The function's signal is the follower, and the caller's is the leader.
//
// A leader, such as a server's shutdown signal, may outlive millions of calls, so it must not keep its followers alive.
// What does keep a follower alive is the user's code, or the function's result (see signal-hold.ts).
//
// Invariants of a weak link:
// - A leader holds its followers weakly. It has one listener for all of them, until the last is collected.
// - A follower holds its own controller and its leader. Nothing global holds either.
// - A new link never leads to a signal that is itself a follower, but to the leader at the end of the chain. Otherwise
//   a loop that passes each call the signal of the call before would keep every one of those signals alive.
import { ignore, reasonOf } from '../failure.js';
import { isSupported } from '../platform/host-globals.js';
import { combinedSignalsOf, hasNodeSignals } from '../platform/node-signals.js';
import { abortWith } from './controller.js';
import { emptyHoldOf, isInUse } from './signal-hold.js';
import { type Cancellable, startWatch, type SignalWatch } from './watch.js';

type Follower = WeakRef<FollowerSignal>;

/** What a follower holds. */
interface Link {
  readonly controller: AbortController;
  readonly leader: AbortSignal;
  /** A leader may become a follower later. This is the farthest known signal on that chain, so it is walked only once. */
  shortcut: AbortSignal;
}

/** A follower finds its link through a property, because a WeakMap entry makes every garbage collection slower. */
const LINK = Symbol('link');
type FollowerSignal = AbortSignal & { [LINK]?: Link };

const followersOf = new WeakMap<AbortSignal, Followers>();
let registry: FinalizationRegistry<WeakRef<Followers>> | undefined;
let hasWeakReferences: boolean | undefined;

/** The followers of one leader. */
class Followers implements Cancellable {
  /** This may also list signals that have been collected. They are removed once they are the majority. */
  #all: Follower[] = [];
  #aliveCount = 0;
  readonly #watch: SignalWatch;
  /**
   * The registry keeps whatever it is given alive. This object leads to the leader and to every wait on the leader, so
   * the registry gets only a weak reference to it.
   */
  readonly #self = new WeakRef(this);

  constructor(leader: AbortSignal) {
    this.#watch = startWatch(leader, this);
    followersOf.set(leader, this);
  }

  add(signal: AbortSignal): void {
    this.#all.push(new WeakRef(signal));
    this.#aliveCount++;
    registry ??= new FinalizationRegistry(onFollowerCollected);
    registry.register(signal, this.#self);
  }

  followerWasCollected(): void {
    // If the leader has aborted, we have forgotten the followers already.
    if (this.#aliveCount === 0) return;
    this.#aliveCount--;
    if (this.#aliveCount === 0) this.#stopWatching();
    if (this.#aliveCount < this.#all.length / 2)
      this.#all = this.#all.filter((follower) => follower.deref() !== undefined);
  }

  /** The leader has aborted. */
  cancel(reason: unknown): void {
    this.#stopWatching();
    for (const follower of this.#all) {
      const signal = follower.deref();
      if (signal === undefined) continue;
      abortWith((signal[LINK] as Link).controller, reason);
      emptyHoldOf(signal);
    }
    this.#all = [];
    this.#aliveCount = 0;
  }

  #stopWatching(): void {
    const { fanOut } = this.#watch;
    followersOf.delete(fanOut.signal);
    fanOut.remove(this.#watch);
  }
}

function onFollowerCollected(followers: WeakRef<Followers>): void {
  followers.deref()?.followerWasCollected();
}

/**
 * Makes `controller` abort when `parent` does, for as long as its signal is alive. From now on, the caller must not abort
 * `controller` itself.
 */
export function linkWeakly(controller: AbortController, parent: AbortSignal): void {
  const leader = leaderOf(parent);
  if (leader.aborted) return abortWith(controller, reasonOf(leader));
  // Without weak references a link would leak, so we make no link. React Native lacks FinalizationRegistry, but its fetch
  // leaves no body open anyway. Another runtime may have a stub that throws, so we try the classes once.
  hasWeakReferences ??= isSupported(() => [new WeakRef({}), new FinalizationRegistry(ignore)]);
  if (!hasWeakReferences) return;
  const signal: FollowerSignal = controller.signal;
  signal[LINK] = { controller, leader, shortcut: leader };
  (followersOf.get(leader) ?? new Followers(leader)).add(signal);
  // A function may store `AbortSignal.any([signal, …])` somewhere, and return nothing that would keep `signal` alive.
  if (!isInUse(signal)) return;
  for (const combined of combinedSignalsOf(signal))
    keepAlive(combined, [...(sourcesOf.get(combined) ?? []), signal]);
}

/**
 * Returns the signal at the end of the chain of links from `start`, or the first aborted signal on the way. Nested calls
 * do make chains: the inner call ends first, and follows the outer call's signal before that signal follows anything.
 */
function leaderOf(start: AbortSignal): AbortSignal {
  const chain: Link[] = [];
  let signal: FollowerSignal = start;
  let link = signal[LINK];
  while (link !== undefined && !signal.aborted) {
    chain.push(link);
    signal = link.shortcut;
    link = signal[LINK];
  }
  for (const passed of chain) passed.shortcut = signal;
  return signal;
}

/**
 * Returns a signal that follows both `controller` and `parent` through the platform's own `AbortSignal.any`. A browser's
 * fetch holds its signal weakly and adds no listener, so only this kind of link survives a garbage collection there.
 *
 * Returns `undefined` if the caller has to use `linkWeakly` instead. That is always so on Node, which keeps a combined
 * signal alive for as long as it has a listener. Every call that left a listener behind would leak.
 */
export function linkNatively(
  controller: AbortController,
  parent: () => AbortSignal,
): AbortSignal | undefined {
  if (hasNodeSignals()) return undefined;
  try {
    return AbortSignal.any([controller.signal, parent()]);
  } catch {
    // The platform has no `any`, or it refuses a parent that comes from a polyfill.
    return undefined;
  }
}

const sourcesOf = new WeakMap<AbortSignal, AbortSignal[]>();

/** Keeps `sources` alive for as long as `dependant` is. A signal that merely listens to others does not hold them. */
export function keepAlive(dependant: AbortSignal, sources: AbortSignal[]): void {
  sourcesOf.set(dependant, sources);
}
