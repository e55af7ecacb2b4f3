// How the signal that a function was given goes on following its caller's, once the call is over. Invariants:
// - The caller's signal holds its followers weakly, and has one listener for them all, until the last is collected.
// - A follower holds its controller and the signal that it follows. Nothing global holds either.
// - A new link goes past the followers to the signal that they all follow, so calls that start one another build no chain.
import { type Cancellable, startWatch, type Watch } from './watch.js';
import { abortWith } from './controller.js';
import { reasonOf } from '../failure.js';

type Follower = WeakRef<AbortSignal>;

interface Link {
  readonly controller: AbortController;
  readonly leader: AbortSignal;
  /** The farthest signal that `leader` is known to follow, so that no way is walked twice. */
  shortcut: AbortSignal;
}

const links = new WeakMap<AbortSignal, Link>();
const followersOf = new WeakMap<AbortSignal, Followers>();
let registry: FinalizationRegistry<[WeakRef<Followers>, Follower]> | undefined;

class Followers implements Cancellable {
  readonly #all = new Set<Follower>();
  readonly #watch: Watch;
  /** What the registry holds is never collected, and the watch leads to every wait on the signal. */
  readonly #self = new WeakRef(this);

  constructor(leader: AbortSignal) {
    this.#watch = startWatch(leader, this);
    followersOf.set(leader, this);
  }

  add(signal: AbortSignal): void {
    const follower = new WeakRef(signal);
    this.#all.add(follower);
    registry ??= new FinalizationRegistry(forget);
    registry.register(signal, [this.#self, follower]);
  }

  delete(follower: Follower): void {
    if (this.#all.delete(follower) && this.#all.size === 0) this.#end();
  }

  cancel(reason: unknown): void {
    this.#end();
    for (const follower of this.#all) {
      const signal = follower.deref();
      const link = signal && links.get(signal);
      if (link !== undefined) abortWith(link.controller, reason);
    }
    this.#all.clear();
  }

  #end(): void {
    const { fanOut } = this.#watch;
    followersOf.delete(fanOut.signal);
    fanOut.remove(this.#watch);
  }
}

function forget([followers, follower]: [WeakRef<Followers>, Follower]): void {
  followers.deref()?.delete(follower);
}

/** Has `controller` abort with `parent`, for as long as anybody holds its signal. Nothing else may abort it. */
export function linkWeakly(controller: AbortController, parent: AbortSignal): void {
  const leader = leaderOf(parent);
  if (leader.aborted) return abortWith(controller, reasonOf(leader));
  // React Native has no registry, and its fetch leaves no body open.
  if (typeof FinalizationRegistry !== 'function') return;
  const { signal } = controller;
  links.set(signal, { controller, leader, shortcut: leader });
  (followersOf.get(leader) ?? new Followers(leader)).add(signal);
  for (const composite of compositesOf(signal)) {
    if (!sourcesOf.has(composite)) keepAlive(composite, []);
    sourcesOf.get(composite)?.push(signal);
  }
}

/** It may be several links away, since an inner call ends, and follows the outer one, before that follows anything. */
function leaderOf(signal: AbortSignal): AbortSignal {
  const way: Link[] = [];
  for (let link; !signal.aborted && (link = links.get(signal)); signal = link.shortcut) way.push(link);
  for (const link of way) link.shortcut = signal;
  return signal;
}

/**
 * A signal that follows `parent` from the start, by the platform's `AbortSignal.any`. Only that survives a collection
 * in a browser, whose fetch holds its signal weakly. `undefined` on Node, where it leaks, and where it is missing.
 */
export function linkNatively(
  controller: AbortController,
  parent: () => AbortSignal,
): AbortSignal | undefined {
  try {
    return nodeKey() === null ? AbortSignal.any([controller.signal, parent()]) : undefined;
  } catch {
    return undefined;
  }
}

const sourcesOf = new WeakMap<AbortSignal, AbortSignal[]>();

/** Has `sources` last for as long as `dependant`, which hears them and does not hold them. */
export function keepAlive(dependant: AbortSignal, sources: AbortSignal[]): void {
  sourcesOf.set(dependant, sources);
}

let key: symbol | null | undefined;

/** Where Node lists the signals that `AbortSignal.any` has made from one. `null` on another platform. */
function nodeKey(): symbol | null {
  if (key !== undefined) return key;
  const { signal } = new AbortController();
  AbortSignal.any?.([signal]);
  const symbols = Object.getOwnPropertySymbols(signal);
  return (key = symbols.find(({ description }) => description === 'kDependantSignals') ?? null);
}

/** A function that gives fetch `AbortSignal.any([signal, …])` leaves nobody else holding `signal`. */
function compositesOf(signal: AbortSignal): AbortSignal[] {
  const property = nodeKey();
  const composites = property && (Reflect.get(signal, property) as Iterable<Follower> | undefined);
  return composites ? [...composites].flatMap((composite) => composite.deref?.() ?? []) : [];
}
